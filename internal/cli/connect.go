package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/metalrun/metalrun/client"
	"github.com/metalrun/metalrun/internal/process/config"
)

// target is how to reach one API.
type target struct {
	URL string `json:"url" yaml:"url"`
	// Token is kept only where there is no TokenFile.
	Token     string `json:"-" yaml:"token,omitempty"`
	TokenFile string `json:"token_file" yaml:"token_file,omitempty"`
	CAFile    string `json:"-" yaml:"ca_file,omitempty"`
	CertFile  string `json:"-" yaml:"cert_file,omitempty"`
	KeyFile   string `json:"-" yaml:"key_file,omitempty"`
}

func (a *app) connect() (*client.Client, error) {
	t, err := a.target()
	if err == nil && t.TokenFile != "" {
		t.Token, err = config.ReadSecret(t.TokenFile)
	}
	if err != nil {
		return nil, err
	}
	secured, err := client.TLSFiles(t.CAFile, t.CertFile, t.KeyFile)
	if err != nil {
		return nil, err
	}
	return client.Dial(t.URL, t.Token, secured, client.RetryFor(a.patience))
}

func (a *app) target() (target, error) {
	t := target{
		URL: os.Getenv("METALRUN_URL"), Token: strings.TrimSpace(os.Getenv("METALRUN_TOKEN")),
		CAFile: os.Getenv("METALRUN_CA_FILE"), CertFile: os.Getenv("METALRUN_CERT_FILE"), KeyFile: os.Getenv("METALRUN_KEY_FILE"),
	}
	if a.context == "" && t.URL+t.Token != "" {
		if t.URL == "" || t.Token == "" {
			return t, errors.New("set both METALRUN_URL and METALRUN_TOKEN, or neither")
		}
		return t, nil
	}
	saved, err := readContexts()
	if name := cmp.Or(a.context, saved.Current); err != nil {
		return t, err
	} else if name != "" && name != devContext {
		return saved.find(name)
	}
	text, err := os.ReadFile(announcementPath())
	if err != nil || json.Unmarshal(text, &t) != nil {
		return t, errors.New("set METALRUN_URL and METALRUN_TOKEN, add a context, or start metalrun dev")
	}
	return t, nil
}

// announcementPath is where the "metalrun dev" that was started last says how to reach it.
func announcementPath() string { return filepath.Join(config.StateDir(), "dev.json") }
