// Package oci finds the disk that an oci:// URL names in a registry.
package oci

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/content"
	"oras.land/oras-go/v2/errdef"
	"oras.land/oras-go/v2/registry/remote"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
	"github.com/metalrun/metalrun/internal/image/download"
)

// Scheme begins the URL of an image in a registry.
const Scheme = "oci://"

// Blob is the layer that holds the disk.
type Blob struct {
	// Client logs in as the registry asks, and can download URL.
	Client download.Client
	URL    string
	// Title is its file's name, if it has one.
	Title string
	Sum   checksum.Sum
}

// Resolve reads the manifest that a URL names now. login may be nil.
func Resolve(ctx context.Context, imageURL string, transport http.RoundTripper, login *v1.Credential) (Blob, error) {
	repository, err := remote.NewRepository(strings.TrimPrefix(imageURL, Scheme))
	if err != nil {
		return Blob{}, fault.Permanent(fmt.Errorf("%s is not oci://REGISTRY/NAME:TAG or @DIGEST: %w", imageURL, err))
	}
	name := repository.Reference
	client := &auth.Client{Client: &http.Client{Transport: transport}, Cache: auth.NewCache()}
	if login != nil {
		client.Credential = auth.StaticCredential(name.Registry, auth.Credential{Username: login.GetUsername(), Password: login.GetPassword()})
	}
	repository.Client = client

	scheme := "https"
	layer, err := findLayer(ctx, repository, name.ReferenceOrDefault())
	// A manifest in plain text could be forged, and a login read, unless it stays on this host or has a known digest.
	isPinned := name.ValidateReferenceAsDigest() == nil
	if errors.Is(err, http.ErrSchemeMismatch) && (isLoopback(name.Host()) || (isPinned && login == nil)) {
		scheme = "http"
		repository.PlainHTTP = true
		layer, err = findLayer(ctx, repository, name.ReferenceOrDefault())
	}
	if err != nil {
		return Blob{}, fmt.Errorf("%s: %w", imageURL, explain(err))
	}
	sum, err := checksum.Parse(layer.Digest.String())
	if err != nil {
		return Blob{}, fault.Permanent(fmt.Errorf("%s: the layer's digest: %w", imageURL, err))
	}
	blobURL := fmt.Sprintf("%s://%s/v2/%s/blobs/%s", scheme, name.Host(), name.Repository, sum)
	return Blob{Client: blobClient{client}, URL: blobURL, Title: layer.Annotations[ocispec.AnnotationTitle], Sum: sum}, nil
}

func isLoopback(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

// blobClient explains the errors of a login that is refused midway.
type blobClient struct{ *auth.Client }

func (c blobClient) Do(req *http.Request) (*http.Response, error) {
	resp, err := c.Client.Do(req)
	if err != nil {
		return nil, explain(err)
	}
	return resp, nil
}

// explain leaves out what a registry says beside its status, which may repeat a login.
func explain(err error) error {
	if refusal, ok := errors.AsType[*errcode.ErrorResponse](err); ok {
		return download.Refusal(refusal.StatusCode)
	}
	switch {
	case errors.Is(err, errdef.ErrNotFound):
		return download.Refusal(http.StatusNotFound)
	case errors.Is(err, auth.ErrBasicCredentialNotFound):
		return download.Refusal(http.StatusUnauthorized)
	case errors.Is(err, http.ErrSchemeMismatch):
		return fault.Permanent(errors.New("the registry speaks only plain HTTP, which is taken only by @DIGEST and with no login"))
	}
	return download.Explain(err)
}

// manifest is an index or a manifest, in OCI's form or Docker's.
type manifest struct {
	Manifests []ocispec.Descriptor `json:"manifests"`
	Layers    []ocispec.Descriptor `json:"layers"`
}

func findLayer(ctx context.Context, repository *remote.Repository, reference string) (ocispec.Descriptor, error) {
	const maxDepth = 4
	for range maxDepth {
		found, err := readManifest(ctx, repository, reference)
		if err != nil {
			return ocispec.Descriptor{}, err
		}
		if len(found.Manifests) == 0 {
			return chooseLayer(found.Layers)
		}
		chosen, err := chooseManifest(found.Manifests)
		if err != nil {
			return ocispec.Descriptor{}, err
		}
		reference = chosen.Digest.String()
	}
	return ocispec.Descriptor{}, fault.Permanent(errors.New("its indexes are nested too deeply"))
}

func readManifest(ctx context.Context, repository *remote.Repository, reference string) (manifest, error) {
	const maxSize = 4 << 20
	described, body, err := repository.FetchReference(ctx, reference)
	if err != nil {
		return manifest{}, err
	}
	defer body.Close()
	if described.Size > maxSize {
		return manifest{}, fault.Permanent(errors.New("its manifest is larger than 4 MiB"))
	}
	text, err := content.ReadAll(body, described) // which checks the digest
	if err != nil {
		return manifest{}, err
	}
	var found manifest
	if err := json.Unmarshal(text, &found); err != nil {
		return manifest{}, fault.Permanent(fmt.Errorf("its manifest cannot be read: %w", err))
	}
	return found, nil
}
