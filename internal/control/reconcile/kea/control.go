package kea

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"
)

var control = &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}

var errRefused = errors.New("refused by Kea")

// call sends a command. Its errors never hold the config, which has Kea's database passwords.
func (c Config) call(ctx context.Context, command string, arguments, into any) error {
	request := object{"command": encode(command), "service": encode([]string{"dhcp4"})}
	if arguments != nil {
		request["arguments"] = encode(arguments)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.URL, bytes.NewReader(encode(request)))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.PasswordFile != "" {
		password, err := os.ReadFile(c.PasswordFile)
		if err != nil {
			return fmt.Errorf("kea.password_file: %w", err)
		}
		req.SetBasicAuth(c.Username, strings.TrimRight(string(password), "\r\n"))
	}
	resp, err := control.Do(req)
	if err != nil {
		return fmt.Errorf("send %s to Kea: %w", command, err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return fmt.Errorf("read Kea's reply to %s: %w", command, err)
	}

	// A reply is a list with one item for each service, but an error of the agent's is a bare object.
	var replies []struct {
		Result    int
		Text      string
		Arguments json.RawMessage
	}
	body = bytes.TrimSpace(body)
	if !bytes.HasPrefix(body, []byte("[")) {
		body = slices.Concat([]byte("["), body, []byte("]"))
	}
	err = json.Unmarshal(body, &replies)
	if err != nil || len(replies) != 1 {
		return fmt.Errorf("%s answered %s with %s, and not as Kea does; check kea.url", c.URL, command, resp.Status)
	}
	reply := replies[0]
	const nothingFound = 3
	if reply.Result != 0 && reply.Result != nothingFound {
		return fmt.Errorf("%s was %w: %s", command, errRefused, reply.Text)
	}
	if into == nil {
		return nil
	}
	return json.Unmarshal(reply.Arguments, into)
}

// object is a JSON object whose members stay as they came.
type object map[string]json.RawMessage

// encode leaves <, > and & as they are, because Kea's parser takes few escapes.
func encode[T any](value T) json.RawMessage {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // these types always encode
	return bytes.TrimSpace(text.Bytes())
}
