package download

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"

	"github.com/metalrun/metalrun/internal/fault"
)

// StatusError is a server's answer other than the file.
type StatusError struct{ Code int }

func (e *StatusError) Error() string {
	status := fmt.Sprint(e.Code, " ", http.StatusText(e.Code))
	switch {
	case e.Code == http.StatusUnauthorized, e.Code == http.StatusForbidden:
		return status + "; check the image's url and credential_ref"
	case e.Code == http.StatusProxyAuthRequired:
		return status + "; check the image's proxy_url"
	case e.mayPass():
		return status
	}
	return status + "; check the image's url"
}

// Is makes a file that is not on a server the same as one that is not in a folder.
func (e *StatusError) Is(target error) bool {
	return target == fs.ErrNotExist && (e.Code == http.StatusNotFound || e.Code == http.StatusGone)
}

func (e *StatusError) mayPass() bool {
	return e.Code >= 500 || e.Code == http.StatusTooManyRequests || e.Code == http.StatusRequestTimeout
}

// Refusal returns the error for an HTTP status. It is permanent unless the server is only in trouble.
func Refusal(code int) error {
	err := &StatusError{Code: code}
	if err.mayPass() {
		return err
	}
	return fault.Permanent(err)
}

// Explain turns a client's error into one for the operator. It leaves out the URL, which after a redirect may
// hold a secret.
func Explain(err error) error {
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return fault.Permanent(fmt.Errorf("%w; give the image that authority as ca_pem", err))
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return fault.Permanent(err)
	}
	if errors.Is(err, http.ErrSchemeMismatch) {
		return fault.Permanent(err)
	}
	return err
}
