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
	t, err := a.chooseTarget()
	if err != nil {
		return nil, err
	}
	if t.TokenFile != "" {
		t.Token, err = config.ReadSecret(t.TokenFile)
		if err != nil {
			return nil, err
		}
	}
	withTLS, err := client.TLSFiles(t.CAFile, t.CertFile, t.KeyFile)
	if err != nil {
		return nil, err
	}
	return client.Dial(t.URL, t.Token, withTLS, client.RetryFor(a.retryFor))
}

// chooseTarget takes the first that is there: --context, the environment, the current context, the local dev.
func (a *app) chooseTarget() (target, error) {
	t := target{
		URL:      os.Getenv("METALRUN_URL"),
		Token:    strings.TrimSpace(os.Getenv("METALRUN_TOKEN")),
		CAFile:   os.Getenv("METALRUN_CA_FILE"),
		CertFile: os.Getenv("METALRUN_CERT_FILE"),
		KeyFile:  os.Getenv("METALRUN_KEY_FILE"),
	}
	inEnvironment := t.URL != "" || t.Token != ""
	if a.context == "" && inEnvironment {
		if t.URL == "" || t.Token == "" {
			return target{}, errors.New("set both METALRUN_URL and METALRUN_TOKEN, or neither")
		}
		return t, nil
	}

	saved, err := readContexts()
	if err != nil {
		return target{}, err
	}
	name := cmp.Or(a.context, saved.Current)
	if name != "" && name != devContext {
		return saved.find(name)
	}

	text, err := os.ReadFile(announcementPath())
	if err != nil {
		return target{}, errNoTarget
	}
	if err := json.Unmarshal(text, &t); err != nil {
		return target{}, errNoTarget
	}
	return t, nil
}

var errNoTarget = errors.New("set METALRUN_URL and METALRUN_TOKEN, add a context, or start metalrun dev")

// announcementPath is where the "metalrun dev" that was started last says how to reach it.
func announcementPath() string { return filepath.Join(config.StateDir(), "dev.json") }
