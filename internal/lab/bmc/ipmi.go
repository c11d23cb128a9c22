package bmc

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	ipmibmc "github.com/bougou/go-ipmi/pkg/bmc"
	"github.com/bougou/go-ipmi/pkg/command/chassis"
	"github.com/bougou/go-ipmi/pkg/hal/mock"
	"github.com/bougou/go-ipmi/pkg/handlers"
	"github.com/bougou/go-ipmi/pkg/server"
	"github.com/bougou/go-ipmi/pkg/types"
)

// IPMI holds the settings of a BMC's IPMI service.
type IPMI struct {
	// Supermicro has it give that maker's id, and want its selector for a UEFI disk.
	Supermicro bool
	// Operator makes its account one that is no administrator.
	Operator bool
}

// ServeIPMI answers IPMI 2.0 on a socket until that is closed. go-ipmi's server does the sessions.
func (b *BMC) ServeIPMI(conn net.PacketConn, settings IPMI) error {
	info := ipmibmc.DeviceInfo{DeviceID: 1, IPMIVersion: 0x20}
	if settings.Supermicro {
		info.ManufacturerID = 10876
	}
	device := ipmibmc.New(info, [16]byte{1}, mock.New())
	user, err := device.Users.Add(2, b.Username)
	if err != nil {
		return err
	}
	access := ipmibmc.UserChannelAccess{MaxPrivilege: ipmibmc.PrivilegeLevelAdministrator, Enabled: true}
	if settings.Operator {
		access.MaxPrivilege = ipmibmc.PrivilegeLevelOperator
	}
	user.SetPassword([]byte(b.Password))
	user.Enabled = true
	user.ChannelAccess[1] = access

	commands := handlers.NewRegistry()
	handlers.RegisterAllHandlers(commands)
	service := ipmiService{b, settings}
	service.register(commands, types.CommandGetChassisStatus, service.status)
	service.register(commands, types.CommandChassisControl, service.control)
	service.register(commands, types.CommandSetSystemBootOptions, service.setBootOptions)
	service.register(commands, types.CommandGetSystemBootOptions, service.bootOptions)
	sessions := server.NewServer(device, faultyLink{conn, b}, server.WithHandlerRegistry(commands))
	return sessions.Serve(context.Background())
}

// faultyLink loses and delays packets as the BMC's faults say.
type faultyLink struct {
	net.PacketConn
	bmc *BMC
}

func (l faultyLink) ReadFrom(buffer []byte) (int, net.Addr, error) {
	for {
		n, from, err := l.PacketConn.ReadFrom(buffer)
		if err != nil || l.bmc.activeFaults().silentFor <= 0 {
			return n, from, err
		}
	}
}

func (l faultyLink) WriteTo(packet []byte, to net.Addr) (int, error) {
	if now := l.bmc.activeFaults(); now.silentFor <= 0 {
		held := slices.Clone(packet)
		time.AfterFunc(now.RepliesAfter, func() { _, _ = l.PacketConn.WriteTo(held, to) }) // it may get lost
	}
	return len(packet), nil
}

// Completion codes of the IPMI specification.
const (
	codeBusy            types.CompletionCode = 0xc0
	codeInvalidField    types.CompletionCode = 0xcc
	codeNotInThisState  types.CompletionCode = 0xd5
	codeUnspecifiedFail types.CompletionCode = 0xff
)

// The boot flags, which are parameter 5 of the boot options.
const (
	bootFlags       = 5
	flagValid       = 0x80
	flagEFI         = 0x20
	selectPXE       = 0x04
	selectDisk      = 0x08
	selectSuperDisk = 0x24
)

type ipmiService struct {
	*BMC
	settings IPMI
}

func (s ipmiService) register(commands *handlers.Registry, command types.Command, handle func([]byte) ([]byte, error)) {
	handler := func(_ context.Context, _ *handlers.HandlerContext, request []byte) ([]byte, types.CompletionCode, error) {
		if s.activeFaults().failing {
			return nil, codeBusy, nil
		}
		reply, err := handle(request)
		return reply, completionCode(err), nil
	}
	commands.RegisterFunc(command, handler)
}

func completionCode(err error) types.CompletionCode {
	switch {
	case err == nil:
		return types.CodeOK
	case errors.Is(err, errUnsupported):
		return codeInvalidField
	case errors.Is(err, errNotNow), errors.Is(err, errInPOST):
		return codeNotInThisState
	}
	return codeUnspecifiedFail
}

func (s ipmiService) status([]byte) ([]byte, error) {
	if s.Power.IsOn() {
		return []byte{1, 0, 0}, nil
	}
	return []byte{0, 0, 0}, nil
}

func (s ipmiService) control(request []byte) ([]byte, error) {
	if len(request) != 1 {
		return nil, errUnsupported
	}
	switch chassis.ChassisControl(request[0]) {
	case chassis.ChassisControlPowerDown:
		return nil, s.switchPower(false)
	case chassis.ChassisControlPowerUp:
		return nil, s.switchPower(true)
	case chassis.ChassisControlSoftShutdown:
		return nil, s.pressButton()
	}
	return nil, errUnsupported
}

func (s ipmiService) diskSelector() byte {
	if s.settings.Supermicro && s.UEFI {
		return selectSuperDisk
	}
	return selectDisk
}

// setBootOptions refuses flags in the wrong boot mode, by which a real machine would boot the wrong way.
func (s ipmiService) setBootOptions(request []byte) ([]byte, error) {
	if len(request) < 3 || request[0]&0x7f != bootFlags {
		return nil, nil // the other parameters are for locking and timing
	}
	targets := map[byte]string{selectPXE: "Pxe", s.diskSelector(): "Hdd"}
	target, known := targets[request[2]]
	efi := request[1]&flagEFI != 0
	if !known || efi != s.UEFI {
		return nil, errUnsupported
	}
	if err := s.checkOverride(target); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setOverride(override{Target: target, Enabled: "Once"})
	return nil, nil
}

func (s ipmiService) bootOptions([]byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	selectors := map[string]byte{"Pxe": selectPXE, "Hdd": s.diskSelector()}
	selector := selectors[s.override.Target]
	const version = 1
	return []byte{version, bootFlags, flagValid, selector, 0, 0, 0}, nil
}
