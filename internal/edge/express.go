package edge

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	gateway "github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/metalrun/metalrun/internal/boot"
)

// express answers the two requests of a boot storm with one read and one write each, where net/http and
// the gateway would cost several times the CPU. It takes only a whole, plain GET that it fully
// understands. Anything else is left unread for the HTTP server, which serves the same routes.
type express struct {
	*edge
	in, out []byte
	// date is the Date header for the second dateOf.
	date   []byte
	dateOf int64
}

func newExpress(e *edge) *express { return &express{edge: e, in: make([]byte, 1024)} }

// serve answers requests until the connection is done with, or returns bytes that are another's to read.
func (x *express) serve(ctx context.Context, conn net.Conn) (unread []byte) {
	_ = conn.SetDeadline(time.Now().Add(requestTimeout))
	var renewAt time.Time
	for {
		n, err := conn.Read(x.in)
		if err != nil || ctx.Err() != nil {
			return nil
		}
		req, ok := parseSimple(string(x.in[:n]))
		if !ok {
			return x.in[:n]
		}

		c := caller{host: req.host, from: conn.RemoteAddr()}
		var body []byte
		if req.file == "" {
			body, err = x.bootScript(req.subject, c)
		} else {
			body, err = x.cloudInit(req.subject, req.file, "", c)
		}
		// Moving a deadline has a cost, so a busy connection does it once a second.
		now := time.Now()
		mayLast := !req.close || len(body) > len(x.in)
		if mayLast && now.After(renewAt) {
			_ = conn.SetDeadline(now.Add(idleTimeout))
			renewAt = now.Add(time.Second)
		}
		response := x.response(now, body, err, req.close)
		_, err = conn.Write(response)
		if err != nil || req.close {
			return nil
		}
	}
}

func (x *express) response(now time.Time, body []byte, err error, closing bool) []byte {
	if cap(x.out) > 64<<10 {
		x.out = nil
	}
	out := x.out[:0]
	if err == nil {
		out = append(out, "HTTP/1.1 200 OK\r\nContent-Type: "+plainText...)
	} else {
		code := gateway.HTTPStatusFromCode(status.Code(err))
		out = fmt.Appendf(out, "HTTP/1.1 %d %s\r\nContent-Type: application/json", code, http.StatusText(code))
		body, _ = protojson.MarshalOptions{EmitUnpopulated: true}.Marshal(status.Convert(err).Proto())
	}
	if second := now.Unix(); second != x.dateOf {
		x.date = now.UTC().AppendFormat(x.date[:0], http.TimeFormat)
		x.dateOf = second
	}
	out = append(out, "\r\nDate: "...)
	out = append(out, x.date...)
	if closing {
		out = append(out, "\r\nConnection: close"...)
	}
	out = append(out, "\r\nContent-Length: "...)
	out = strconv.AppendInt(out, int64(len(body)), 10)
	out = append(out, "\r\n\r\n"...)
	out = append(out, body...)
	x.out = out
	return out
}

// simpleRequest asks for a boot script, with subject a MAC, or for a cloud-init file of a machine.
type simpleRequest struct {
	subject, file string
	host          string
	close         bool
}

func parseSimple(text string) (req simpleRequest, ok bool) {
	line, headers, _ := strings.Cut(text, "\r\n")
	req.subject, req.file, ok = parseRequestLine(line)
	if !ok {
		return req, false
	}

	for headers != "\r\n" {
		line, headers, ok = strings.Cut(headers, "\r\n")
		if !ok {
			return req, false
		}
		name, value, found := strings.Cut(line, ": ")
		switch {
		case !found || strings.ContainsFunc(value, isUnprintable):
			return req, false
		case name == "Host" && req.host == "" && isHost(value):
			req.host = value
		case name == "Connection" && strings.EqualFold(value, "close"):
			req.close = true
		case name == "Connection" && strings.EqualFold(value, "keep-alive"):
		case name == "User-Agent", name == "Accept", name == "Accept-Encoding":
		default:
			return req, false
		}
	}
	return req, req.host != ""
}

func isUnprintable(r rune) bool { return r < ' ' || r > '~' }

// parseRequestLine returns the subject and the file of a simpleRequest.
func parseRequestLine(line string) (subject, file string, ok bool) {
	line, ok = strings.CutSuffix(line, " HTTP/1.1")
	if !ok {
		return "", "", false
	}
	if macText, ok := strings.CutPrefix(line, "GET /boot/v1/bootscript?mac="); ok {
		// A MAC's colons may be escaped, and mac.Parse reads them so.
		plain := isHost(macText) || isHost(strings.ReplaceAll(macText, "%3A", ":"))
		return macText, "", plain
	}

	path, ok := strings.CutPrefix(line, "GET /cloud-init/")
	if !ok {
		return "", "", false
	}
	machineID, file, _ := strings.Cut(path, "/")
	plain := isHost(machineID) && !strings.HasPrefix(machineID, ".")
	return machineID, file, plain && slices.Contains(boot.CloudInitFiles, file)
}
