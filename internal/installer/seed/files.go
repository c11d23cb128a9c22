package seed

import (
	"crypto/rand"
	_ "embed" // for the hook and the guard
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/userdata"
	"github.com/metalrun/metalrun/internal/network/netplan"
	"github.com/metalrun/metalrun/internal/text/shell"
	"github.com/metalrun/metalrun/internal/text/yamltree"
)

var (
	// hookScript is a boot hook, and not cloud-config, because an operator's "users", "runcmd" or "write_files"
	// would replace ours.
	//go:embed hook.sh
	hookScript string
	//go:embed guard.py
	guardHandler string
)

// Files are those of a NoCloud seed.
type Files struct{ MetaData, UserData, VendorData, NetworkConfig string }

// HostKey is an SSH host key, in the forms of its two files.
type HostKey struct{ Private, Public string }

// Compose adds to the files that the edge serves what the executor needs, and the network. The warnings
// name what had to be left out.
func Compose(served Files, task *v1.WriteImageTask, bootMAC string, key HostKey) (files Files, warnings []string, err error) {
	network, err := netplan.Load(task.GetNetwork())
	if err != nil {
		return files, nil, fmt.Errorf("spec.network: %w", err)
	}
	files.NetworkConfig = string(network.CloudInit([]string{bootMAC}))
	files.MetaData, warnings, err = localMetaData(served.MetaData)
	if err != nil {
		return files, nil, fmt.Errorf("meta-data: %w", err)
	}

	guard := textPart("text/part-handler", "metalrun-guard", guardHandler)
	files.VendorData = served.VendorData
	if userdata.CanAbort(served.VendorData) {
		files.VendorData = message(guard, textPart("text/x-metalrun-vendor-data", "vendor-data", served.VendorData))
	}

	parts := []string{textPart("text/cloud-boothook", "metalrun", hook(task, network, key))}
	// Python keeps the first handler of user-data for vendor-data too, so it must be the same in both.
	if userdata.CanAbort(served.UserData) || userdata.CanAbort(served.VendorData) {
		parts = append(parts, guard)
	}
	// A later part replaces a key of an earlier one, so the pinned key stands.
	keys := fmt.Sprintf("#cloud-config\nssh_keys:\n  ed25519_private: %+q\n  ed25519_public: %+q\n", key.Private, key.Public)
	parts = append(parts, operatorPart(served.UserData))
	parts = append(parts, textPart("text/cloud-config", "metalrun-host-key", keys))
	files.UserData = message(parts...)
	return files, warnings, nil
}

func hook(task *v1.WriteImageTask, network *netplan.Config, key HostKey) string {
	script := fmt.Sprintf("#cloud-boothook\n#!/bin/sh\nuser=%s key=%s\nhost_key=%s host_key_public=%s\n",
		shell.Quote(task.GetSshUser()), shell.Quote(task.GetSshAuthorizedKey()),
		shell.Quote(strings.TrimSpace(key.Private)), shell.Quote(key.Public))
	if len(network.Links) > 0 {
		script += network.Script()
	}
	return script + hookScript
}

// operatorPart holds the operator's user-data so that cloud-init makes of it what it would of the file alone.
func operatorPart(text string) string {
	switch {
	case userdata.CanAbort(text):
		return textPart("text/x-metalrun-user-data", "user-data", text)
	case userdata.IsMIME(text):
		return userdata.WithoutEnvelope(text)
	}
	// Plain text gets its type from its first line. Scripts run in the order of their names, and this is the
	// name that cloud-init would give.
	return textPart("text/plain", "part-001", text)
}

func textPart(contentType, name, text string) string {
	header := fmt.Sprintf("Content-Type: %s\nContent-Disposition: attachment; filename=%q\n", contentType, name)
	// Python's reader of MIME garbles all but ASCII.
	if strings.ContainsFunc(text, func(r rune) bool { return r > '~' || r == '\r' }) {
		header += "Content-Transfer-Encoding: base64\n"
		text = base64.StdEncoding.EncodeToString([]byte(text))
	}
	return header + "\n" + text
}

func message(parts ...string) string {
	boundary := rand.Text()
	text := "Content-Type: multipart/mixed; boundary=" + boundary + "\nMIME-Version: 1.0\n"
	for _, part := range parts {
		text += "\n--" + boundary + "\n" + part
	}
	return text + "\n--" + boundary + "--\n"
}

// localMetaData leaves out the keys that would send cloud-init elsewhere for its seed, or turn it off.
func localMetaData(text string) (local string, warnings []string, err error) {
	root, err := yamltree.ParseAsWritten(text)
	if err != nil {
		return "", nil, err
	}
	var kept []*yaml.Node
	for key, value := range yamltree.Pairs(root) {
		badMode := key.Value == "dsmode" && !slices.Contains([]string{"net", "local"}, value.Value)
		if key.Value == "seedfrom" || badMode {
			warnings = append(warnings,
				fmt.Sprintf("meta_data's %s is left out, since cloud-init would then not read the seed on the disk", key.Value))
		} else {
			kept = append(kept, key, value)
		}
	}
	if len(warnings) == 0 {
		return text, nil, nil
	}
	root.Content = kept
	edited, err := yaml.Marshal(root)
	if err != nil {
		return "", nil, err
	}
	return string(edited), warnings, nil
}
