package lab

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// ImageID names the lab's OS image.
const ImageID = "lab-os"

// Stage fills an edge's files folder with the output of "make installer" and an OS image, and returns
// the image as it is registered.
func Stage(filesDir, bootFiles, imagePath string) (*v1.Image, error) {
	if err := os.CopyFS(filesDir, os.DirFS(bootFiles)); err != nil {
		return nil, fmt.Errorf("%w; run make installer", err)
	}
	source, err := os.Open(imagePath)
	if err != nil {
		return nil, fmt.Errorf("%w; run make lab-image", err)
	}
	defer source.Close()
	target, err := os.Create(filepath.Join(filesDir, "os.img"))
	if err != nil {
		return nil, err
	}
	digest := sha256.New()
	_, copyErr := io.Copy(io.MultiWriter(target, digest), source)
	if err := errors.Join(copyErr, target.Close()); err != nil {
		return nil, err
	}
	return &v1.Image{ImageId: ImageID, Url: "/files/os.img", Sha256: hex.EncodeToString(digest.Sum(nil))}, nil
}
