package redfish

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/loop"
)

// sent is the result of a request to change something. Its reply does not matter, since the state is
// read back, but one that was only accepted is followed to its end.
func (s session) sent(resp *http.Response, err error) error {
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
		resp, err := s.Get(path)
		if httpStatus(err) == http.StatusNotFound {
			missing++
			return missing > 3, nil
		} else if err != nil {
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
func patch[T any](s session, path string, body T) (err error) {
	for _, form := range []func(string) string{
		func(etag string) string { return etag },
		func(etag string) string { return strings.TrimPrefix(etag, "W/") },
		func(string) string { return "" },
	} {
		current, etag, getErr := get[struct {
			ETag string `json:"@odata.etag"`
		}](s, path)
		if getErr != nil {
			return getErr
		}
		headers := map[string]string{}
		if etag = form(cmp.Or(etag, current.ETag)); etag != "" && etag != `""` {
			headers["If-Match"] = etag
		}
		if err = s.sent(s.PatchWithHeaders(path, body, headers)); httpStatus(err) != http.StatusPreconditionFailed {
			break
		}
	}
	return err
}
