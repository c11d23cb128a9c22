package bmc

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
)

const drivePath = systemPath + "/VirtualMedia/1"

// Media returns the URL of the mounted ISO, or "".
func (b *BMC) Media() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.mediaURL
}

func (b *BMC) setMedia(w http.ResponseWriter, url string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mediaURL = url
	w.WriteHeader(http.StatusNoContent)
}

func (b *BMC) getDrive(w http.ResponseWriter, _ *http.Request) {
	url := b.Media()
	fields := fmt.Sprintf(`"MediaTypes": ["CD", "DVD"], "Image": %q, "Inserted": %t, "Actions": {
		"#VirtualMedia.InsertMedia": {"target": "%[3]s/Actions/VirtualMedia.InsertMedia"},
		"#VirtualMedia.EjectMedia": {"target": "%[3]s/Actions/VirtualMedia.EjectMedia"}}`, url, url != "", drivePath)
	resource(w, drivePath, "VirtualMedia.v1_3_0.VirtualMedia", fields)
}

func (b *BMC) insertMedia(w http.ResponseWriter, r *http.Request) {
	var action struct{ Image string }
	if err := json.NewDecoder(r.Body).Decode(&action); err != nil {
		refuse(w, http.StatusBadRequest, "MalformedJSON")
		return
	}
	if b.Media() != "" {
		refuse(w, http.StatusConflict, "MaxVirtualMediaConnectionEstablished")
		return
	}
	if err := b.download(action.Image); err != nil {
		refuse(w, http.StatusInternalServerError, "CouldNotEstablishConnection")
		return
	}
	b.setMedia(w, action.Image)
}

func (b *BMC) ejectMedia(w http.ResponseWriter, _ *http.Request) { b.setMedia(w, "") }

// download fetches the whole ISO when it is mounted, as some real BMCs do. Like many, it takes any certificate.
func (b *BMC) download(url string) error {
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	resp, err := (&http.Client{Transport: transport}).Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return errors.New(resp.Status)
	}
	file, err := os.Create(b.MediaFile)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, resp.Body)
	return errors.Join(err, file.Close())
}
