package redfish

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
)

// send asks for a change. The reply does not matter, since the state is read back, but a request that was
// only accepted is followed to its end. An action must carry no etag: iDRAC refuses that.
func send[T any](s session, method, path string, body T, etag string) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	resp, err := s.request(method, path, text, etag)
	if err != nil {
		return err
	}
	resp.Body.Close()
	monitor, err := resp.Location()
	if resp.StatusCode != http.StatusAccepted || err != nil {
		return nil
	}
	return s.awaitTask(monitor.RequestURI())
}

// awaitTask fails only for a task that says so. Some BMCs cannot find one that they have just made, and
// others drop one as it ends, so a task that is missing is judged by the state that it leaves.
func (s session) awaitTask(path string) error {
	missing := 0
	_, err := loop.Poll(s.ctx, 3*time.Minute, func() (bool, error) {
		resp, err := s.request(http.MethodGet, path, nil, "")
		if httpStatus(err) == http.StatusNotFound {
			missing++
			return missing > 3, nil
		}
		if err != nil {
			return false, err
		}
		defer resp.Body.Close()
		var task struct {
			TaskState string
			Messages  []struct{ Message string }
		}
		_ = json.NewDecoder(resp.Body).Decode(&task) // a monitor may have no body
		switch task.TaskState {
		case "Exception", "Killed", "Cancelled":
			return true, fmt.Errorf("its task ended as %s: %v", task.TaskState, task.Messages)
		case "":
			return resp.StatusCode != http.StatusAccepted, nil
		}
		return task.TaskState == "Completed", nil
	})
	return err
}

// patch sends the resource's current ETag. Some BMCs reject their own weak one, or any at all.
func patch[T any](s session, path string, body T) error {
	asGiven := func(etag string) string { return etag }
	strong := func(etag string) string { return strings.TrimPrefix(etag, "W/") }
	none := func(string) string { return "" }

	var refusal error
	for _, form := range []func(string) string{asGiven, strong, none} {
		etag, err := s.currentETag(path)
		if err != nil {
			return err
		}
		etag = form(etag)
		if etag == `""` {
			etag = ""
		}
		err = send(s, http.MethodPatch, path, body, etag)
		if httpStatus(err) != http.StatusPreconditionFailed {
			return err
		}
		refusal = err
	}
	return refusal
}

// currentETag prefers the header's to the body's.
func (s session) currentETag(path string) (string, error) {
	type tagged struct {
		ETag string `json:"@odata.etag"`
	}
	resource, etag, err := get[tagged](s, path)
	if err != nil {
		return "", err
	}
	return cmp.Or(etag, resource.ETag), nil
}
