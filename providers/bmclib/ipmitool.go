package bmclib

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/internal/lanplus"
	"github.com/metalrun/metalrun/providers/ipmi"
)

const (
	shortestIPMIWait = 3 * time.Second
	// longestRun allows for the dozen requests that ipmitool makes around each command.
	longestRun = 3 * time.Minute
)

// ipmitool runs that program once for each command, and each run logs in.
type ipmitool struct {
	bmc     *BMC
	turn    *gate.Gate
	login   *v1.Credential
	program string
}

func (b *BMC) openIpmitool(turn *gate.Gate, login *v1.Credential) (session, error) {
	program, err := exec.LookPath("ipmitool")
	if err != nil {
		return nil, providers.Permanent(errors.New("ipmitool is not installed where the executor runs; install it, or use ipmi://"))
	}
	if err := ipmi.CheckLogin(login); err != nil {
		return nil, err
	}
	return &ipmitool{bmc: b, turn: turn, login: login, program: program}, nil
}

func (*ipmitool) close() {}

// errNoSession means that no command has been sent.
var errNoSession = errors.New("it gave no session")

var errNoReply = errors.New("it took the login and then gave no reply")

// send tries a login or a read twice if it meets silence, since a packet may simply be lost. A change goes out once.
func (t *ipmitool) send(ctx context.Context, command ipmiCommand, data ...byte) ([]byte, error) {
	request := append([]byte{command.netFn, command.number}, data...)
	reply, err := t.negotiate(ctx, request)
	if errors.Is(err, lanplus.ErrSilence) || errors.Is(err, errNoReply) {
		t.bmc.silences++
	}
	if errors.Is(err, lanplus.ErrSilence) || (errors.Is(err, errNoReply) && command.isRead()) {
		reply, err = t.negotiate(ctx, request)
	}
	switch {
	case errors.Is(err, lanplus.ErrPrivilege):
		return nil, fmt.Errorf("%w, whose account must be an OPERATOR or ADMINISTRATOR on the LAN channel",
			providers.LoginRefused(t.login))
	case errors.Is(err, lanplus.ErrSilence), errors.Is(err, lanplus.ErrSuite), errors.Is(err, errNoSession):
		return nil, fmt.Errorf("%w; check spec.bmc_endpoint, and that IPMI over LAN is enabled", err)
	case providers.IsPermanent(err):
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("%s: %w", command.name, err)
	case len(reply) < command.replyBytes:
		return nil, fmt.Errorf("%s: its reply is too short: % x", command.name, reply)
	}
	return reply, nil
}

func (t *ipmitool) negotiate(ctx context.Context, request []byte) ([]byte, error) {
	return lanplus.Negotiate(t.bmc.Endpoint.Options, t.bmc.agreed, func(asked lanplus.Terms) ([]byte, error) {
		return t.run(ctx, asked, request)
	})
}

// run has ipmitool send each packet once: a BMC answers a repeated step of the login with a new challenge, and may
// obey a repeated command twice. It is verbose because otherwise every failed login reads the same.
func (t *ipmitool) run(ctx context.Context, asked lanplus.Terms, request []byte) ([]byte, error) {
	if err := t.turn.Pace(ctx, 0); err != nil {
		return nil, err
	}
	host, port, err := net.SplitHostPort(t.bmc.Endpoint.HostPort)
	if err != nil {
		return nil, err
	}
	seconds := strconv.Itoa(int(t.bmc.wait(shortestIPMIWait).Seconds()))
	args := []string{
		"-v", "-I", "lanplus", "-H", host, "-p", port, "-U", t.login.GetUsername(), "-E",
		"-C", strconv.Itoa(int(asked.Suite)), "-L", asked.Privilege.String(), "-R", "1", "-N", seconds, "raw",
	}
	for _, value := range request {
		args = append(args, fmt.Sprintf("%#x", value))
	}

	ctx, cancel := context.WithTimeout(ctx, longestRun)
	defer cancel()
	var said strings.Builder
	cmd := exec.CommandContext(ctx, t.program, args...)
	cmd.Env = []string{"IPMITOOL_PASSWORD=" + t.login.GetPassword()}
	cmd.Stderr = &said
	cmd.WaitDelay = time.Second
	printed, err := cmd.Output()
	if err != nil && ctx.Err() != nil {
		return nil, fmt.Errorf("ipmitool did not end: %w", context.Cause(ctx))
	}
	if err != nil && strings.Contains(said.String(), "Unable to establish") {
		return nil, t.whyNoSession(said.String())
	}
	if err != nil {
		return nil, whyNoReply(said.String(), err)
	}
	t.bmc.agreed = asked
	t.turn.Note(t.login, true)
	reply, err := hex.DecodeString(strings.Join(strings.Fields(string(printed)), ""))
	if err != nil {
		return nil, fmt.Errorf("ipmitool printed %.200q, which is not a reply", printed)
	}
	return reply, nil
}

// What ipmitool says of a login that failed, and of a command that was refused.
var (
	saidWrongLogin  = regexp.MustCompile(`RAKP 2 HMAC is invalid|RAKP 2 .*: (unauthorized name|invalid name length)`)
	saidNoPrivilege = regexp.MustCompile(`RAKP [24] .*: (unauthorized|invalid) role|` +
		`Set Session Privilege Level .*(0x8[01]|privilege level)`)
	saidNoGreeting  = regexp.MustCompile(`Get (Auth|Channel Authentication) Capabilities`)
	saidNoReply     = regexp.MustCompile(`(?m)no response from RAKP|Set Session Privilege Level to \w+ failed$`)
	saidWrongSuite  = regexp.MustCompile(`Error in open session response.*`)
	saidOtherReason = regexp.MustCompile(`(?m)^.*(insufficient resources|RAKP|Set Session Privilege|Address lookup).*`)
	saidRefused     = regexp.MustCompile(`Unable to send RAW command .*rsp=0x([0-9a-f]{1,2})\): (.*)`)
)

func (t *ipmitool) whyNoSession(said string) error {
	switch {
	case saidNoGreeting.MatchString(said), saidNoReply.MatchString(said):
		return lanplus.ErrSilence // ipmitool may have begun again, and taken a late reply for a wrong password
	case saidWrongLogin.MatchString(said):
		return providers.LoginRefused(t.login)
	case saidNoPrivilege.MatchString(said):
		return lanplus.ErrPrivilege
	case saidOtherReason.MatchString(said):
		return fmt.Errorf("%w: %s", errNoSession, saidOtherReason.FindString(said))
	case saidWrongSuite.MatchString(said):
		return lanplus.ErrSuite
	}
	return fmt.Errorf("%w, or %w", lanplus.ErrSilence, lanplus.ErrSuite) // some BMCs ignore a suite that they lack
}

func whyNoReply(said string, exit error) error {
	if refusal := saidRefused.FindStringSubmatch(said); refusal != nil {
		code, _ := strconv.ParseUint(refusal[1], 16, 8) // the pattern allows nothing else
		return fmt.Errorf("%s (%w)", refusal[2], completionCode(code))
	}
	if strings.Contains(said, "Unable to send RAW command") {
		return fmt.Errorf("%w; check the link to the BMC", errNoReply)
	}
	lines := strings.Split(strings.TrimSpace(said), "\n")
	return fmt.Errorf("ipmitool: %w: %.200s", exit, lines[len(lines)-1])
}
