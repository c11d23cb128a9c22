package edge

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"io/fs"
	"net"
	"os"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// An offer is repeated, since the database may have been replaced.
	offerEvery        = 30 * time.Second
	maxOfferAddresses = 32
)

// launchOfferer tells the apiserver where the edge is, and the digests of its installer. A fast repave fetches the files
// over plain HTTP, and trusts them by those.
type launchOfferer struct {
	*edge
	installers v1.InstallerServiceClient
	bootAddr   *net.TCPAddr

	hashed map[string]hashedFile
	sent   *v1.LaunchOffer
	sentAt time.Time
}

// hashedFile is a file's digest, and what the file was like then.
type hashedFile struct {
	info    fs.FileInfo
	offered *v1.LaunchFile
}

// offerLaunches keeps the offer up to date until ctx ends.
func (e *edge) offerLaunches(ctx context.Context, installers v1.InstallerServiceClient, bootAddr *net.TCPAddr) error {
	o := &launchOfferer{edge: e, installers: installers, bootAddr: bootAddr, hashed: map[string]hashedFile{}}
	loop.Loop{Name: "launch offer", Every: time.Second, Timeout: time.Minute}.Run(ctx, e.log, o.sendIfDue)
	return nil
}

func (o *launchOfferer) sendIfDue(ctx context.Context) error {
	id := o.identity.Load()
	if id == nil {
		return nil
	}
	offer := &v1.LaunchOffer{EdgeId: o.EdgeID, Pin: id.pin, InstallerArgs: o.InstallerArgs, Addresses: o.addresses()}
	for _, architecture := range []string{"amd64", "arm64"} {
		kernel, initrd := boot.InstallerFiles(architecture)
		for _, name := range []string{kernel, initrd, boot.LauncherFile(architecture)} {
			if file, err := o.describe(name); err == nil {
				offer.Files = append(offer.Files, file)
			}
		}
	}
	if proto.Equal(offer, o.sent) && time.Since(o.sentAt) < offerEvery {
		return nil
	}

	_, err := o.installers.OfferLaunch(ctx, &v1.OfferLaunchRequest{Offer: offer})
	switch status.Code(err) {
	case codes.NotFound:
		return nil // the edge's first report is on its way
	case codes.OK, codes.Unimplemented:
		o.sent = offer
		o.sentAt = time.Now()
		return nil
	}
	return err
}

// addresses returns the advertised one, else the one that the edge listens on, else each of its host's.
func (o *launchOfferer) addresses() []string {
	if _, _, err := net.SplitHostPort(o.AdvertiseAddr); err == nil {
		return []string{o.AdvertiseAddr}
	}
	if o.AdvertiseAddr != "" {
		return []string{o.AdvertiseAddr + ":80"}
	}
	if !o.bootAddr.IP.IsUnspecified() {
		return []string{o.bootAddr.String()}
	}
	own, _ := net.InterfaceAddrs() // the next round asks again
	var addresses []string
	for _, addr := range own {
		network, ok := addr.(*net.IPNet)
		if ok && network.IP.IsGlobalUnicast() && len(addresses) < maxOfferAddresses {
			addresses = append(addresses, net.JoinHostPort(network.IP.String(), strconv.Itoa(o.bootAddr.Port)))
		}
	}
	return addresses
}

// describe reads a file only if it has changed.
func (o *launchOfferer) describe(name string) (*v1.LaunchFile, error) {
	file, info, err := o.openFile(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	known, ok := o.hashed[name]
	if ok && os.SameFile(known.info, info) && known.info.Size() == info.Size() && known.info.ModTime().Equal(info.ModTime()) {
		return known.offered, nil
	}
	digest := sha256.New()
	size, err := io.Copy(digest, file)
	if err != nil {
		return nil, err
	}
	offered := &v1.LaunchFile{Name: name, Sha256: hex.EncodeToString(digest.Sum(nil)), SizeBytes: size}
	o.hashed[name] = hashedFile{info: info, offered: offered}
	return offered, nil
}
