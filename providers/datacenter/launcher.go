package datacenter

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/providers/ssh"
)

const maxLauncherSize = 64 << 20

// launchers keeps the launcher that was fetched last, for each architecture.
type launchers struct {
	mu   sync.Mutex
	kept map[string]launcher
}

// launcher is a program whose digest has been verified.
type launcher struct {
	sha256 string
	code   []byte
}

func (all *launchers) get(architecture string) launcher {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.kept[architecture]
}

func (all *launchers) keep(architecture string, fetched launcher) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.kept == nil {
		all.kept = map[string]launcher{}
	}
	all.kept[architecture] = fetched
}

func (l *launching) architecture() string { return cmp.Or(l.GetSpec().GetArchitecture(), "amd64") }

// findLauncher returns the launcher of some live edge, and keeps the offers of the edges that have the same one.
func (l *launching) findLauncher(ctx context.Context) (ssh.Program, error) {
	offers, err := l.job.LaunchOffers(ctx)
	if err != nil {
		return ssh.Program{}, err
	}
	name := boot.LauncherFile(l.architecture())
	kernel, initrd := boot.InstallerFiles(l.architecture())
	offers = slices.DeleteFunc(offers, func(offer *v1.LaunchOffer) bool {
		return fileOf(offer, name).Size == 0 || fileOf(offer, kernel).Size == 0 || fileOf(offer, initrd).Size == 0
	})
	if len(offers) == 0 {
		return ssh.Program{}, fmt.Errorf("no live boot edge offers %s; upgrade the edges, and copy the boot files into their files_dir", name)
	}

	found := l.launchers.get(l.architecture())
	hasIt := func(offer *v1.LaunchOffer) bool { return fileOf(offer, name).SHA256 == found.sha256 }
	if !slices.ContainsFunc(offers, hasIt) {
		found, err = l.fetchLauncher(ctx, offers, name)
		if err != nil {
			return ssh.Program{}, err
		}
		l.launchers.keep(l.architecture(), found)
	}
	l.offers = slices.DeleteFunc(offers, func(offer *v1.LaunchOffer) bool { return !hasIt(offer) })
	return ssh.Program{Code: found.code, Architecture: l.architecture()}, nil
}

// fetchLauncher goes through the host if it must, since nothing else needs the executor to reach an edge.
func (l *launching) fetchLauncher(ctx context.Context, offers []*v1.LaunchOffer, name string) (launcher, error) {
	direct := &net.Dialer{Timeout: 3 * time.Second}
	found, directErr := fetchFromAny(ctx, direct.DialContext, offers, name)
	if directErr == nil {
		return found, nil
	}
	err := l.os.Tunnel(ctx, func(dial dialFunc) (err error) {
		found, err = fetchFromAny(ctx, dial, offers, name)
		return err
	})
	if err != nil {
		return found, fmt.Errorf("cannot fetch %s from an edge, directly (%s) or through the host (%w); check the edges' advertise_addr",
			name, directErr.Error(), err)
	}
	return found, nil
}

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

// fetchFromAny asks at every address at once, since most of an edge's lead nowhere from here.
func fetchFromAny(ctx context.Context, dial dialFunc, offers []*v1.LaunchOffer, name string) (launcher, error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	client := &http.Client{
		Transport:     &http.Transport{DialContext: dial, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	type answer struct {
		launcher
		err error
	}
	answers := make(chan answer)
	asked := 0
	for _, offer := range offers {
		for _, addr := range offer.GetAddresses() {
			asked++
			go func() {
				fetched, err := fetchVerified(ctx, client, addr, fileOf(offer, name))
				select {
				case answers <- answer{fetched, err}:
				case <-ctx.Done():
				}
			}()
		}
	}
	var failures []string
	for range asked {
		select {
		case got := <-answers:
			if got.err == nil {
				return got.launcher, nil
			}
			failures = append(failures, got.err.Error())
		case <-ctx.Done():
			return launcher{}, context.Cause(ctx)
		}
	}
	return launcher{}, errors.New(cmp.Or(strings.Join(failures, "; "), "the edges have no address"))
}

// fetchVerified trusts nothing but the digest, which the edge has given the apiserver with its token.
func fetchVerified(ctx context.Context, client *http.Client, addr string, file launch.File) (launcher, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+"/files/"+file.Name, nil)
	if err != nil {
		return launcher{}, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return launcher{}, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return launcher{}, fmt.Errorf("%s answered %s", addr, resp.Status)
	}
	code, err := io.ReadAll(io.LimitReader(resp.Body, min(file.Size, maxLauncherSize)))
	if err != nil {
		return launcher{}, err
	}
	digest := sha256.Sum256(code)
	if hex.EncodeToString(digest[:]) != file.SHA256 {
		return launcher{}, fmt.Errorf("%s served another file than the edge has reported", addr)
	}
	return launcher{sha256: file.SHA256, code: code}, nil
}

// edges lists each address of each offer, for the launcher to try.
func (l *launching) edges() []launch.Edge {
	kernel, initrd := boot.InstallerFiles(l.architecture())
	var edges []launch.Edge
	for _, offer := range l.offers {
		for _, addr := range offer.GetAddresses() {
			edges = append(edges, launch.Edge{ID: offer.GetEdgeId(), Addr: addr, Kernel: fileOf(offer, kernel), Initrd: fileOf(offer, initrd)})
		}
	}
	return edges
}

// fileOf returns the zero File for one that is not offered.
func fileOf(offer *v1.LaunchOffer, name string) launch.File {
	for _, file := range offer.GetFiles() {
		if file.GetName() == name {
			return launch.File{Name: name, SHA256: file.GetSha256(), Size: file.GetSizeBytes()}
		}
	}
	return launch.File{}
}
