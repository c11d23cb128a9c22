// Package bmc is the BMC of a lab machine. It speaks Redfish and IPMI, and has the faults of real ones as settings.
package bmc

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"io"
	"log"
	"net/http"
	"sync"
	"time"

	"github.com/metalrun/metalrun/providers/bmcfault"
)

// Power is the machine behind a BMC.
type Power interface {
	IsOn() bool
	PowerOn() error
	PowerOff()
}

// BMC serves one machine over HTTPS.
type BMC struct {
	Power              Power
	Username, Password string
	Serial, MAC        string
	UEFI               bool
	// MediaFile is where a mounted ISO is kept. Without it the BMC has no virtual drive.
	MediaFile string
	// Console, if set, is the JSON of the system's SerialConsole.
	Console string

	// UUID, SKU and Stage, which is the last state of BootProgress, are reported if they are set.
	UUID, SKU, Stage string

	// noticing keeps readings of the power in order. It is taken before mu.
	noticing sync.Mutex

	mu         sync.Mutex
	override   override
	overrideAt time.Time
	version    int
	mediaURL   string

	faults                                   bmcfault.Set
	wasOn                                    bool
	silentUntil, errorsUntil, refusesOnUntil time.Time
}

type override struct {
	Target  string `json:"BootSourceOverrideTarget"`
	Enabled string `json:"BootSourceOverrideEnabled"`
	Mode    string `json:"BootSourceOverrideMode"`
}

// TakeOverride is called by firmware at each boot. It returns "Pxe", "UefiHttp", "Cd", "Hdd" or "".
func (b *BMC) TakeOverride() (target string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if limit := b.faults.ForgetsOverrideAfter; limit > 0 && time.Since(b.overrideAt) > limit {
		b.setOverride(override{})
	}
	if b.override.Enabled == "Once" || b.override.Enabled == "Continuous" {
		target = b.override.Target
	}
	if b.override.Enabled == "Once" {
		b.setOverride(override{})
	}
	return target
}

// Listen serves on an address with a new self-signed certificate, until the server is closed.
func (b *BMC) Listen(addr string) (*http.Server, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "lab BMC"},
		NotBefore: time.Now(),
		NotAfter:  time.Now().AddDate(1, 0, 0),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	identity := tls.Certificate{Certificate: [][]byte{certificate}, PrivateKey: key}
	listener, err := tls.Listen("tcp", addr, &tls.Config{Certificates: []tls.Certificate{identity}})
	if err != nil {
		return nil, err
	}
	server := &http.Server{Addr: listener.Addr().String(), Handler: b.Handler(), ErrorLog: log.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(listener) }() // ends at Close
	return server, nil
}
