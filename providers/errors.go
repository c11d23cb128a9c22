package providers

import (
	"errors"

	"github.com/metalrun/metalrun/internal/fault"
)

// ErrPinChanged means that a peer showed an identity other than the pinned one.
var ErrPinChanged = Permanent(errors.New("identity differs from the pinned one"))

// ErrOutcomeUnknown means that a command may or may not have run. Only a person can tell whether
// running it again is safe.
var ErrOutcomeUnknown = Permanent(errors.New("outcome unknown"))

// ErrLoginRefused means that a BMC or a host did not take a credential.
var ErrLoginRefused = Permanent(errors.New("refused the login"))

// ErrCloudInitFailed means that an OS is up, and that its cloud-init reported errors.
var ErrCloudInitFailed = Permanent(errors.New("cloud-init failed"))

// ErrNoKubeconfig means that a cluster has only join material, so its API cannot be asked.
var ErrNoKubeconfig = Permanent(errors.New("the cluster has no kubeconfig"))

// ErrNotConfigured means that the config file lacks a setting. An executor's file may have what an apiserver's lacks.
var ErrNotConfigured = Permanent(errors.New("the provider's settings lack it"))

// ErrNotFound means that a Site has nothing with some id.
var ErrNotFound = errors.New("not found")

// Permanent marks an error that another attempt would meet again, so that the step is not retried.
func Permanent(err error) error { return fault.Permanent(err) }

// IsPermanent reports whether err wraps a Permanent error.
func IsPermanent(err error) bool { return fault.IsPermanent(err) }
