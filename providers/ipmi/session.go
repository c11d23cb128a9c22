package ipmi

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	goipmi "github.com/bougou/go-ipmi/pkg/client"
	"github.com/bougou/go-ipmi/pkg/types"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/tracing"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/internal/lanplus"
)

// A reply is first awaited for shortestWait. Each login that meets silence doubles that, up to longestWait.
const (
	shortestWait = 3 * time.Second
	longestWait  = 12 * time.Second
)

// session is a login, and the turn to talk to the BMC.
type session struct {
	*goipmi.Client
	link *link
	// leave lets a long operation give up its turn, and keep its login.
	leave func()
}

// do runs an operation in a session of its own, alone on this BMC.
func (b *BMC) do(ctx context.Context, holdOff time.Duration, operation func(session) error) (err error) {
	defer tracing.Call(ctx, "ipmi", b.Endpoint.HostPort)(&err)
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			err = fmt.Errorf("BMC of %s: %w", b.Machine.GetMachineId(), err)
		}
	}()
	login, err := providers.BMCLogin(ctx, b.Site, b.Machine)
	if err != nil {
		return err
	}
	if err := CheckLogin(login); err != nil {
		return err
	}
	turn, leave, err := b.Gates.Enter(ctx, b.Endpoint.HostPort)
	if err != nil {
		return err
	}
	leave = sync.OnceFunc(leave)
	defer leave()
	if time.Since(turn.RefusedAt(login)) < holdOff {
		return providers.LoginRefused(login)
	}

	s, err := b.connect(ctx, turn, login)
	if errors.Is(err, providers.ErrLoginRefused) {
		turn.Note(login, false)
	}
	if err != nil {
		return err
	}
	turn.Note(login, true)
	defer s.close(ctx)
	s.leave = leave
	return operation(s)
}

// close logs out even after a cancel, since a BMC has few sessions.
func (s session) close(ctx context.Context) {
	closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = s.Close(closing) // it closes the link too, and the BMC drops an idle session by itself
}

// CheckLogin refuses a login that IPMI would cut short.
func CheckLogin(login *v1.Credential) error {
	if len(login.GetUsername()) > 16 || len(login.GetPassword()) > 20 {
		return providers.Permanent(fmt.Errorf("IPMI takes a user name of at most 16 bytes and a password of 20; "+
			"check credential %s", login.GetCredentialId()))
	}
	return nil
}

// connect goes through its choices twice if it meets silence, since a packet may simply be lost.
func (b *BMC) connect(ctx context.Context, turn *gate.Gate, login *v1.Credential) (session, error) {
	s, err := b.negotiate(ctx, turn, login)
	if errors.Is(err, lanplus.ErrSilence) && ctx.Err() == nil {
		b.silences++
		s, err = b.negotiate(ctx, turn, login)
	}
	switch {
	case errors.Is(err, lanplus.ErrPrivilege):
		return session{}, fmt.Errorf("%w, whose account must be an OPERATOR or ADMINISTRATOR on the LAN channel",
			providers.LoginRefused(login))
	case err != nil && !providers.IsPermanent(err):
		return session{}, fmt.Errorf("%w; check spec.bmc_endpoint, and that IPMI over LAN is enabled", err)
	}
	return s, err
}

func (b *BMC) negotiate(ctx context.Context, turn *gate.Gate, login *v1.Credential) (session, error) {
	return lanplus.Negotiate(b.Endpoint.Options, b.agreed, func(asked lanplus.Terms) (session, error) {
		if err := turn.Pace(ctx, 0); err != nil {
			return session{}, err
		}
		s, err := b.logIn(ctx, login, asked)
		if err == nil {
			b.agreed = asked
		}
		return s, err
	})
}

// logIn sends each step once. A BMC answers a repeated one with a new challenge, which would look like a
// wrong password.
func (b *BMC) logIn(ctx context.Context, login *v1.Credential, asked lanplus.Terms) (session, error) {
	client, err := goipmi.NewClient("bmc", 0, login.GetUsername(), login.GetPassword()) // the link has the address
	if err != nil {
		return session{}, err
	}
	l, err := dial(ctx, b.Endpoint.HostPort)
	if err != nil {
		return session{}, err
	}
	client.WithInterface(goipmi.InterfaceLanplus).WithUDPProxy(l)
	client.WithCipherSuiteID(types.CipherSuiteID(asked.Suite)).WithMaxPrivilegeLevel(types.PrivilegeLevel(asked.Privilege))
	wait := min(shortestWait<<min(b.silences, 2), longestWait)
	client.WithTimeout(wait).WithRetry(0)
	s := session{Client: client, link: l}

	err = client.Connect(ctx)
	if err == nil {
		return s, nil
	}
	progress := l.progress()
	if progress == (loginProgress{sent: types.PayloadTypeRAKPMessage3, answered: true}) {
		s.close(ctx) // the session was open
	}
	l.Close()
	return session{}, whyNot(progress, login, err)
}

// whyNot goes by what the BMC last said, because go-ipmi turns its errors into text.
func whyNot(progress loginProgress, login *v1.Credential, err error) error {
	opening := progress.sent == types.PayloadTypeRmcpOpenSessionRequest
	switch {
	case !progress.answered && opening:
		return fmt.Errorf("%w, or %w", lanplus.ErrSilence, lanplus.ErrSuite) // some BMCs ignore a suite that they lack
	case !progress.answered:
		return fmt.Errorf("%w: %w", lanplus.ErrSilence, err)
	}
	switch progress.status {
	case types.RmcpStatusCodeNoResToCreateSess, types.RmcpStatusCodeNoResToCreateSessAtRole:
		return errors.New("its sessions are all taken")
	case types.RmcpStatusCodeInvalidRole, types.RmcpStatusCodeUnauthorizedRoleOfPriLevel:
		if !opening {
			return lanplus.ErrPrivilege
		}
	case types.RmcpStatusCodeUnauthorizedName, types.RmcpStatusCodeInvalidNameLength:
		return providers.LoginRefused(login)
	}
	if opening {
		return lanplus.ErrSuite
	}
	wrongProof := strings.Contains(err.Error(), goipmi.ErrRAKPAuthentication.Error())
	if progress.sent == types.PayloadTypeRAKPMessage1 && wrongProof {
		return providers.LoginRefused(login)
	}
	switch completionCode(err) {
	case codeLevelUnavailable, codeLevelExceedsLimit, codeInsufficientPrivilege:
		return lanplus.ErrPrivilege
	}
	return err
}

// completionCode is the code with which the BMC refused a command, or CodeOK.
func completionCode(err error) types.CompletionCode {
	if refusal, ok := types.IsResponseError(err); ok {
		return refusal.CompletionCode()
	}
	return types.CodeOK
}

// Completion codes. The first two are those of Set Session Privilege Level.
const (
	codeLevelUnavailable      = 0x80
	codeLevelExceedsLimit     = 0x81
	codeInvalidCommand        = 0xc1
	codeOutOfRange            = 0xc9
	codeInvalidField          = 0xcc
	codeInsufficientPrivilege = 0xd4
)

// classify makes a refusal Permanent if the BMC would give it again.
func classify(err error) error {
	switch completionCode(err) {
	case codeInvalidCommand, codeOutOfRange, codeInvalidField, codeInsufficientPrivilege:
		return providers.Permanent(err)
	}
	return err
}
