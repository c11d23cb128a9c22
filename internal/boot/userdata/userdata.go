// Package userdata reads user-data and vendor-data as cloud-init will.
package userdata

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/mail"
	"net/textproto"
	"regexp"
	"slices"
	"strings"
)

// MaxSize is the most that a file may unpack to.
const MaxSize = 2 << 20

// The types of part that get treatment of their own.
const (
	cloudConfig = "text/cloud-config"
	archive     = "text/cloud-config-archive"
	include     = "text/x-include-url"
	includeOnce = "text/x-include-once-url"
	jinja       = "text/jinja2"
	script      = "text/x-shellscript"
	plain       = "text/plain"
)

// headers gives a part's type by how its text starts. One that starts another comes after it.
var headers = []struct{ start, kind string }{
	{"#cloud-config-archive", archive},
	{"#cloud-config-jsonp", "text/cloud-config-jsonp"},
	{"#cloud-config", cloudConfig},
	{"#cloud-boothook", "text/cloud-boothook"},
	{"#part-handler", "text/part-handler"},
	{"#include-once", includeOnce},
	{"#include", include},
	{"## template: jinja", jinja},
	{"#!", script},
}

// typeOf returns the type that a text's header gives it, or "".
func typeOf(text string) string {
	text = strings.TrimSpace(text)
	start := strings.ToLower(text[:min(len(text), 32)])
	for _, header := range headers {
		if strings.HasPrefix(start, header.start) {
			return header.kind
		}
	}
	return ""
}

// part is one thing that cloud-init acts on.
type part struct {
	// name is empty where the part is the whole file.
	name       string
	kind, text string
}

var mimeHeader = regexp.MustCompile(`^[!-9;-~]+:`)

// IsMIME reports whether cloud-init takes a file for a MIME message.
func IsMIME(text string) bool {
	start := strings.ToLower(text[:min(len(text), 4096)])
	return strings.Contains(start, "mime-version:") && mimeHeader.MatchString(WithoutEnvelope(text))
}

// WithoutEnvelope returns a MIME message without the "From " line that Python may put before its headers.
func WithoutEnvelope(message string) string {
	if !strings.HasPrefix(message, "From ") {
		return message
	}
	_, rest, _ := strings.Cut(message, "\n")
	return rest
}

// split returns the parts of a file.
func split(text string) ([]part, error) {
	if !IsMIME(text) {
		return []part{{kind: typeOf(text), text: text}}, nil
	}
	message, err := mail.ReadMessage(strings.NewReader(WithoutEnvelope(text)))
	if err != nil {
		return nil, err
	}
	s := &splitter{room: MaxSize}
	err = s.read(textproto.MIMEHeader(message.Header), message.Body, 0)
	return s.parts, err
}

type splitter struct {
	parts []part
	// room is how many more bytes compressed parts may unpack to.
	room int
}

func (s *splitter) read(header textproto.MIMEHeader, body io.Reader, depth int) error {
	kind, parameters, _ := mime.ParseMediaType(header.Get("Content-Type")) // a part with none is plain text
	if !strings.HasPrefix(kind, "multipart/") {
		return s.readPart(kind, header, body)
	}
	if depth > 8 {
		return errors.New("its parts are nested too deeply")
	}
	parts := multipart.NewReader(body, parameters["boundary"])
	for {
		next, err := parts.NextPart()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return fmt.Errorf("its parts cannot be told apart; check the boundary: %w", err)
		}
		if err := s.read(next.Header, next, depth+1); err != nil {
			return err
		}
	}
}

func (s *splitter) readPart(kind string, header textproto.MIMEHeader, body io.Reader) error {
	name := fmt.Sprint("part ", len(s.parts)+1)
	if strings.EqualFold(header.Get("Content-Transfer-Encoding"), "base64") {
		body = base64.NewDecoder(base64.StdEncoding, body)
	}
	data, err := io.ReadAll(body)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if isCompressed(kind) {
		data, err = gunzip(data, s.room)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		s.room -= len(data)
		kind = plain
	}
	text := string(data)
	headerDecides := slices.Contains([]string{"", plain, script, "text/x-not-multipart"}, kind)
	if own := typeOf(text); own != "" && headerDecides {
		kind = own
	}
	s.parts = append(s.parts, part{name: name, kind: kind, text: text})
	return nil
}

func isCompressed(kind string) bool {
	return strings.HasPrefix(kind, "application/") && (strings.Contains(kind, "zip") || strings.Contains(kind, "compress"))
}

func gunzip(data []byte, limit int) ([]byte, error) {
	reader, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		return nil, fmt.Errorf("its gzip is damaged: %w", err)
	}
	data, err = io.ReadAll(io.LimitReader(reader, int64(limit)+1))
	if err != nil {
		return nil, fmt.Errorf("its gzip is damaged: %w", err)
	}
	if len(data) > limit {
		return nil, fmt.Errorf("it unpacks to more than %d MiB", MaxSize>>20)
	}
	return data, nil
}

// Unpack undoes base64, and any gzip inside it, as Terraform's cloudinit_config writes them. It returns ""
// for text that is not so packed.
func Unpack(text string) (string, error) {
	const gzipInBase64 = "H4sI"
	compact := strings.Join(strings.Fields(text), "")
	data, err := base64.StdEncoding.DecodeString(compact)
	if strings.HasPrefix(compact, gzipInBase64) {
		if err != nil {
			return "", fmt.Errorf("it starts as gzip in base64 does, and is damaged: %w", err)
		}
		data, err = gunzip(data, MaxSize)
		return string(data), err
	}
	if err != nil {
		return "", nil
	}
	// Ordinary words can be valid base64 too.
	decoded := string(data)
	if typeOf(decoded) == "" && !IsMIME(decoded) {
		return "", nil
	}
	return decoded, nil
}

// CanAbort reports whether reading a file could end cloud-init's boot before it has handled any part, as a
// URL that cannot be included does.
func CanAbort(text string) bool {
	const gzipMagic = "\x1f\x8b"
	parts, err := split(text)
	if err != nil || strings.HasPrefix(text, gzipMagic) {
		return true
	}
	return slices.ContainsFunc(parts, func(p part) bool {
		return p.kind == include || p.kind == includeOnce || p.kind == archive
	})
}
