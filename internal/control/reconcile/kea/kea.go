// Package kea keeps a Kea DHCPv4 server's reservations and boot options in step with the boot tables.
// It changes only what it has marked as its own.
package kea

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// The strategies.
const (
	// DirectHTTP gives each machine its script's URL, for NICs that have iPXE in their ROM.
	DirectHTTP = "direct-http"
	// IPXEChain gives firmware a build of iPXE, and iPXE the script.
	IPXEChain = "ipxe-chain"
)

// Config is the executor's "kea" setting.
type Config struct {
	// URL is that of Kea's control agent. Without it, nothing is synced.
	URL          string `yaml:"url"`
	Username     string `yaml:"username"`
	PasswordFile string `yaml:"password_file"`

	Strategy string `yaml:"strategy"`
	// EdgeAddr is the host:port at which machines reach an edge.
	EdgeAddr string `yaml:"edge_addr"`
	// NextServer is the TFTP server. It defaults to the host of EdgeAddr.
	NextServer netip.Addr `yaml:"next_server"`
	// BootFileName replaces the strategy's own choice of file. It may hold the template variables.
	BootFileName string `yaml:"boot_file_name"`
	// SubnetID takes the machines that have no spec.ip. With one subnet, it defaults to that.
	SubnetID int `yaml:"subnet_id"`
	// Persist has Kea write its config file after each change, which drops the file's comments.
	Persist bool `yaml:"persist"`
	// Interval is how often drift is looked for.
	Interval time.Duration `yaml:"interval"`
}

// Check says what is wrong with the setting.
func (c Config) Check() error {
	u, err := url.Parse(c.URL)
	_, _, edgeErr := net.SplitHostPort(c.EdgeAddr)
	switch {
	case c == Config{}:
		return nil
	case err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.User != nil:
		return errors.New("kea.url must be an http or https URL with no login in it")
	case !slices.Contains([]string{"", DirectHTTP, IPXEChain}, c.Strategy):
		return fmt.Errorf("kea.strategy must be %s or %s", DirectHTTP, IPXEChain)
	case c.BootFileName == "" && edgeErr != nil:
		return errors.New("kea.edge_addr must be host:port")
	case c.Strategy != DirectHTTP && !c.nextServer().Is4():
		return errors.New("kea.next_server must be an IPv4 address, unless kea.edge_addr has one")
	case strings.Contains(c.bootFile(&v1.BootEntry{}, ""), "{{"):
		return errors.New("kea.boot_file_name has a variable other than machine_id, mac, ip and hostname")
	}
	return nil
}

func (c Config) nextServer() netip.Addr {
	edge, _ := netip.ParseAddrPort(c.EdgeAddr)
	return cmp.Or(c.NextServer, edge.Addr())
}

// Result says what a sync did.
type Result struct {
	Added, Removed int
	ClassesChanged bool
	// Skipped says which machines got no reservation, and why.
	Skipped []string
}

// Changed reports whether the sync did anything.
func (r Result) Changed() bool { return r.Added+r.Removed > 0 || r.ClassesChanged }

// Changing single reservations spares Kea a reload. More than this many are quicker in one.
const mostOneByOne = 200

// Sync makes Kea match the entries. Only one may run at a time.
func (c Config) Sync(ctx context.Context, entries []*v1.BootEntry) (Result, error) {
	var commands []string
	if err := c.call(ctx, "list-commands", nil, &commands); err != nil {
		return Result{}, err
	}
	todo, err := c.compare(ctx, entries)
	if err != nil {
		return Result{}, err
	}
	if !todo.Changed() {
		return todo.Result, nil
	}

	result := todo.Result
	// A host_cmds that lacks reservation-update can write only to a hosts database.
	hasHook := slices.Contains(commands, "reservation-add") && slices.Contains(commands, "reservation-update")
	if hasHook && !todo.ClassesChanged && todo.Added+todo.Removed <= mostOneByOne {
		result, err = c.applyByHook(ctx, todo, entries)
	} else {
		err = c.applyWhole(ctx, todo)
	}
	if err != nil {
		return result, err
	}
	if !c.Persist {
		return result, nil
	}
	err = c.call(ctx, "config-write", nil, nil)
	return result, err
}

// difference is what Kea lacks, and Result what making up for it will have done.
type difference struct {
	Result
	// config has the wanted classes already, and its reservations as they were read.
	config  *serverConfig
	changes []change
}

// compare reads Kea's config, and changes nothing there.
func (c Config) compare(ctx context.Context, entries []*v1.BootEntry) (difference, error) {
	var current struct{ Dhcp4 object }
	if err := c.call(ctx, "config-get", nil, &current); err != nil {
		return difference{}, err
	}
	config, err := parseConfig(current.Dhcp4)
	if err != nil {
		return difference{}, fmt.Errorf("read Kea's config: %w", err)
	}
	todo := difference{config: config}
	todo.changes, todo.Skipped = c.plan(config, entries)
	early := slices.ContainsFunc(config.subnets, c.needsGlobalClass)
	todo.ClassesChanged = config.setClasses(c.classes(), early)
	for _, change := range todo.changes {
		todo.Added += len(change.add)
		todo.Removed += len(change.remove)
	}
	return todo, nil
}

// applyWhole replaces Kea's config, which reloads it.
func (c Config) applyWhole(ctx context.Context, todo difference) error {
	for _, change := range todo.changes {
		change.apply()
	}
	whole := object{"Dhcp4": encode(todo.config.encode())}
	if err := c.call(ctx, "config-test", whole, nil); err != nil {
		return err
	}
	return c.call(ctx, "config-set", whole, nil)
}

// applyByHook falls back on the whole config if host_cmds refuses. The first versions with reservation-update cannot
// change Kea's memory, or have another word for it. The config is read anew, in case the refusal came of an edit.
func (c Config) applyByHook(ctx context.Context, todo difference, entries []*v1.BootEntry) (Result, error) {
	done, err := c.applyOneByOne(ctx, todo.changes)
	if !errors.Is(err, errRefused) {
		return todo.Result, err
	}
	rest, err := c.compare(ctx, entries)
	if err != nil {
		return done, err
	}
	result := rest.Result
	result.Added += done.Added
	result.Removed += done.Removed
	if !rest.Changed() {
		return result, nil
	}
	err = c.applyWhole(ctx, rest)
	return result, err
}

// applyOneByOne uses host_cmds on Kea's memory, where config-get sees the result. It counts what it has done.
func (c Config) applyOneByOne(ctx context.Context, changes []change) (Result, error) {
	var done Result
	memory := encode("memory")
	for _, change := range changes {
		for _, old := range change.remove {
			arguments := object{
				"subnet-id":        encode(change.id),
				"identifier-type":  encode("hw-address"),
				"identifier":       encode(old.HWAddress),
				"operation-target": memory,
			}
			if err := c.call(ctx, "reservation-del", arguments, nil); err != nil {
				return done, err
			}
			done.Removed++
		}
	}
	for _, change := range changes {
		for _, fresh := range change.add {
			fresh.SubnetID = &change.id
			arguments := object{"reservation": encode(fresh), "operation-target": memory}
			if err := c.call(ctx, "reservation-add", arguments, nil); err != nil {
				return done, err
			}
			done.Added++
		}
	}
	return done, nil
}
