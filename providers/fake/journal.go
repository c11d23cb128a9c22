package fake

import (
	"encoding/json"
	"errors"
	"os"
	"time"
)

// Entry is one line of the journal: what a machine would have seen, apart from what was recorded.
type Entry struct {
	Time time.Time `json:"time"`
	// PID is the process that did the work.
	PID int `json:"pid"`
	// Event is "begin" or "end".
	Event     string `json:"event"`
	MachineID string `json:"machine_id"`
	RunID     string `json:"run_id"`
	JobID     string `json:"job_id"`
	Step      string `json:"step"`
	// Error is why the work ended early.
	Error string `json:"error,omitempty"`
}

// journal is the path of a file that several processes append to, or "" for none.
type journal string

func (j journal) record(entry Entry, work func() error) error {
	if err := j.append("begin", entry); err != nil {
		return err
	}
	err := work()
	if err != nil {
		entry.Error = err.Error()
	}
	endErr := j.append("end", entry)
	return errors.Join(err, endErr)
}

func (j journal) append(event string, entry Entry) error {
	if j == "" {
		return nil
	}
	file, err := os.OpenFile(string(j), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	entry.Time = time.Now()
	entry.PID = os.Getpid()
	entry.Event = event
	err = json.NewEncoder(file).Encode(entry)
	return errors.Join(err, file.Close())
}
