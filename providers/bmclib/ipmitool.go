package bmclib

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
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

// terms are what a login asks for.
type terms struct{ suite, privilege string }

// suitesByOption is what is tried for each value of the endpoint's option cipher.
var suitesByOption = map[string][]string{"": {"17", "3"}, "17": {"17"}, "3": {"3"}}

// choices returns the terms to try, in order. A suite is always named, since asking which they have hangs some BMCs.
func (b *BMC) choices() ([]terms, error) {
	suites, ok := suitesByOption[b.Endpoint.Options.Get("cipher")]
	if !ok {
		return nil, providers.Permanent(errors.New("the cipher in spec.bmc_endpoint must be 17 or 3"))
	}
	privileges := []string{"ADMINISTRATOR", "OPERATOR"}
	if named := strings.ToUpper(b.Endpoint.Options.Get("privilegelevel")); named != "" {
		if !slices.Contains(privileges, named) {
			return nil, providers.Permanent(errors.New("the privilegelevel in spec.bmc_endpoint must be ADMINISTRATOR or OPERATOR"))
		}
		privileges = []string{named}
	}
	var all []terms
	for _, suite := range suites {
		for _, privilege := range privileges {
			all = append(all, terms{suite, privilege})
		}
	}
	if i := slices.Index(all, b.agreed); i > 0 {
		all[0], all[i] = all[i], all[0]
	}
	return all, nil
}

// Why a login failed, where other terms or another try may do better. No command has been sent.
var (
	errSilence   = errors.New("no answer")
	errSuite     = errors.New("it does not take the cipher suite")
	errPrivilege = errors.New("it does not grant the privilege")
	errNoSession = errors.New("it gave no session")
)

var errNoReply = errors.New("it took the login and then gave no reply")

// send tries a login or a read twice if it meets silence, since a packet may simply be lost. A change goes out once.
func (t *ipmitool) send(ctx context.Context, command ipmiCommand, data ...byte) ([]byte, error) {
	request := append([]byte{command.netFn, command.number}, data...)
	reply, err := t.negotiate(ctx, request)
	if errors.Is(err, errSilence) || errors.Is(err, errNoReply) {
		t.bmc.silences++
	}
	if errors.Is(err, errSilence) || (errors.Is(err, errNoReply) && command.isRead()) {
		reply, err = t.negotiate(ctx, request)
	}
	switch {
	case errors.Is(err, errPrivilege):
		return nil, fmt.Errorf("%w, whose account must be an OPERATOR or ADMINISTRATOR on the LAN channel",
			providers.LoginRefused(t.login))
	case errors.Is(err, errSilence), errors.Is(err, errSuite), errors.Is(err, errNoSession):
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
	choices, err := t.bmc.choices()
	if err != nil {
		return nil, err
	}
	var reply []byte
	var silence error
	for len(choices) > 0 {
		asked := choices[0]
		reply, err = t.run(ctx, asked, request)
		switch {
		case errors.Is(err, errSuite):
			choices = slices.DeleteFunc(choices, func(other terms) bool { return other.suite == asked.suite })
		case errors.Is(err, errPrivilege):
			choices = slices.DeleteFunc(choices, func(other terms) bool { return other.privilege == asked.privilege })
		default:
			return reply, err
		}
		if errors.Is(err, errSilence) {
			silence = err
		}
	}
	if silence != nil {
		return nil, silence // those terms might have been taken
	}
	return nil, err
}

// run has ipmitool send each packet once: a BMC answers a repeated step of the login with a new challenge, and may
// obey a repeated command twice. It is verbose because otherwise every failed login reads the same.
func (t *ipmitool) run(ctx context.Context, asked terms, request []byte) ([]byte, error) {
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
		"-C", asked.suite, "-L", asked.privilege, "-R", "1", "-N", seconds, "raw",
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
		return errSilence // ipmitool may have begun again, and taken a late reply for a wrong password
	case saidWrongLogin.MatchString(said):
		return providers.LoginRefused(t.login)
	case saidNoPrivilege.MatchString(said):
		return errPrivilege
	case saidOtherReason.MatchString(said):
		return fmt.Errorf("%w: %s", errNoSession, saidOtherReason.FindString(said))
	case saidWrongSuite.MatchString(said):
		return errSuite
	}
	return fmt.Errorf("%w, or %w", errSilence, errSuite) // some BMCs ignore a suite that they lack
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
