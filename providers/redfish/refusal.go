package redfish

import (
	"errors"
	"net/http"
	"regexp"

	"github.com/stmcginnis/gofish/common"
)

// ErrSessionLimit means that a BMC takes no more clients for now.
var ErrSessionLimit = errors.New("its sessions are all taken by other clients; close them, or wait until they time out")

// These match message ids, wherever a vendor puts them in its reply.
var (
	sessionsFull = regexp.MustCompile(`SessionLimitExceeded|RAC0218`)
	// passing refusals hold only for the moment.
	passing = regexp.MustCompile(`UnableToModifyDuringSystemPOST|InvalidOperationForSystemState|` +
		`ServiceInUnknownState|ServiceShuttingDown|` +
		`ActionParameterValueConflict|ResourceInUse|ResourceInStandby|ResourceNotReady|SYS518|ServiceTemporarilyUnavailable`)
	// lasting ones would be given again. Any other may be some vendor's way to say "not now".
	lasting = regexp.MustCompile(`InsufficientPrivilege|ActionNotSupported|ActionParameterNotSupported|` +
		`ActionParameterValueNotInList|PropertyValueNotInList`)
)

// httpStatus is the status with which the BMC refused a request, or 0.
func httpStatus(err error) int {
	if refusal, ok := errors.AsType[*common.Error](err); ok {
		return refusal.HTTPReturnedStatusCode
	}
	return 0
}

func isBusyReply(status int, body []byte) bool {
	switch status {
	case http.StatusServiceUnavailable, http.StatusBadGateway, http.StatusGatewayTimeout, http.StatusTooManyRequests:
		return true
	}
	return status >= 400 && passing.Match(body)
}

// isBusy reports whether the BMC refused a request only for the moment.
func isBusy(err error) bool {
	return httpStatus(err) != 0 && isBusyReply(httpStatus(err), []byte(err.Error()))
}

// isRefusal reports whether the BMC looked at a request and said no to it, so that another form may do better.
func isRefusal(err error) bool { return httpStatus(err) != 0 && !isBusy(err) }

// isCertain reports whether the BMC would refuse a request again.
func isCertain(err error) bool {
	if !isRefusal(err) || httpStatus(err) >= 500 {
		return false
	}
	return httpStatus(err) == http.StatusForbidden || lasting.MatchString(err.Error())
}
