package oci

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

// chooseManifest takes an index's only image. Of several it guesses none, since an image names no architecture.
func chooseManifest(all []ocispec.Descriptor) (ocispec.Descriptor, error) {
	isAttestation := func(d ocispec.Descriptor) bool { return d.Platform != nil && d.Platform.Architecture == "unknown" }
	images := slices.DeleteFunc(all, isAttestation)
	if len(images) == 0 {
		return ocispec.Descriptor{}, fault.Permanent(errors.New("its index lists no image"))
	}
	if len(images) == 1 {
		return images[0], nil
	}
	var choices []string
	for _, image := range images {
		choice := "@" + image.Digest.String()
		if image.Platform != nil {
			choice += " for " + image.Platform.Architecture
		}
		choices = append(choices, choice)
	}
	return ocispec.Descriptor{}, fault.Permanent(fmt.Errorf("it has several images; name one: %s", strings.Join(choices, ", ")))
}

// chooseLayer takes the file that is named like a disk. Failing that it takes the largest layer, as of a containerDisk.
func chooseLayer(layers []ocispec.Descriptor) (ocispec.Descriptor, error) {
	if len(layers) == 0 {
		return ocispec.Descriptor{}, fault.Permanent(errors.New("it has no layers"))
	}
	var disks []ocispec.Descriptor
	var names []string
	for _, layer := range layers {
		if name := layer.Annotations[ocispec.AnnotationTitle]; unpack.IsDiskName(name) {
			disks = append(disks, layer)
			names = append(names, name)
		}
	}
	switch len(disks) {
	case 0:
		return slices.MaxFunc(layers, func(a, b ocispec.Descriptor) int { return cmp.Compare(a.Size, b.Size) }), nil
	case 1:
		return disks[0], nil
	}
	return ocispec.Descriptor{}, fault.Permanent(fmt.Errorf("it has several disks, %s; push each alone", strings.Join(names, " and ")))
}
