package redfish

import (
	"context"
	"errors"
	"io"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/metalrun/metalrun/providers/gate"
)

// Identity is what tells one system from another. A field is empty where the BMC gives a placeholder.
type Identity struct {
	// Path is empty if the BMC has no other system.
	Path, Serial string
	// MACs are in the order of their ports' names.
	MACs []string
	// UUID is in lower case. SKU is a Dell's service tag, and with other vendors names the model.
	UUID, SKU string
	// SystemPath is the system's path, even if the BMC has no other.
	SystemPath string
}

var placeholder = regexp.MustCompile(`^(?i)([0 .-]*|x+|f{8,}|0?123456789|1234567890|n/?a|none|null|empty|invalid|unknown|undefined|` +
	`default( string)?|not (specified|available|applicable|present|set)|(system|chassis|base ?board) serial number|` +
	`serial ?(number)?|(system )?sku( number)?|to be filled.*|o\.?e\.?m\.?|tbd)$`)

// RealSerial trims a serial number or a SKU. It returns "" for what boards report when nobody gave them one.
func RealSerial(text string) string {
	text = strings.TrimSpace(strings.ReplaceAll(text, "\x00", ""))
	if placeholder.MatchString(text) {
		return ""
	}
	return text
}

var (
	uuidForm = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
	// stockUUIDs come with firmware, and so are on many boards.
	stockUUIDs = []string{
		"03000200-0400-0500-0006-000700080009", "00020003-0004-0005-0006-000700080009",
		"12345678-1234-5678-90ab-cddeefaabbcc", "4c4c4544-0000-2010-8020-80c04f202020",
	}
)

func realUUID(text string) string {
	text = strings.ToLower(strings.Trim(text, " {}"))
	if !uuidForm.MatchString(text) || slices.Contains(stockUUIDs, text) {
		return ""
	}
	repeatsOneDigit := strings.Trim(text, text[:1]+"-") == ""
	if repeatsOneDigit {
		return ""
	}
	return text
}

// Systems lists the systems that the BMC can power. It fails on a partial list of MACs, which would
// read as a NIC that was taken out.
func (b *BMC) Systems(ctx context.Context) (found []Identity, err error) {
	err = b.do(ctx, gate.StepHoldOff, func(s session) error {
		hosts, err := s.hostSystems()
		if err != nil {
			return err
		}
		for _, host := range hosts {
			id, err := s.identify(host)
			if err != nil {
				return err
			}
			if len(hosts) > 1 {
				id.Path = host.path
			}
			found = append(found, id)
		}
		return nil
	})
	return found, err
}

// AwaitSystems is Systems for a BMC that may be busy, or lose its link, for a short while.
func (b *BMC) AwaitSystems(ctx context.Context) (found []Identity, err error) {
	mayPass := func(err error) bool {
		_, network := errors.AsType[net.Error](err)
		return isTrouble(err) || network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	}
	err = outwait(ctx, mayPass, func() error {
		found, err = b.Systems(ctx)
		return err
	})
	return found, err
}

func (s session) identify(host hostSystem) (Identity, error) {
	nics, err := s.nics(host.system)
	if err != nil {
		return Identity{}, err
	}
	id := Identity{
		SystemPath: host.path,
		Serial:     RealSerial(host.SerialNumber),
		SKU:        RealSerial(host.SKU),
		UUID:       realUUID(host.UUID),
	}
	for _, nic := range nics {
		addr := nic.GetMacAddress()
		if addr != "ff:ff:ff:ff:ff:ff" && !slices.Contains(id.MACs, addr) {
			id.MACs = append(id.MACs, addr)
		}
	}
	return id, nil
}
