package edge

import (
	"errors"
	"fmt"
	"os"
	"regexp"

	"github.com/spf13/pflag"

	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/edge/dhcp"
)

// Config holds an edge's settings.
type Config struct {
	APIURL      string `yaml:"api_url"`
	TokenFile   string `yaml:"token_file"`
	APICAFile   string `yaml:"api_ca_file"`
	APICertFile string `yaml:"api_cert_file"`
	APIKeyFile  string `yaml:"api_key_file"`
	EdgeID      string `yaml:"edge_id"`
	DataDir     string `yaml:"data_dir"`
	FilesDir    string `yaml:"files_dir"`

	ImageCacheBytes int64 `yaml:"image_cache_bytes"`
	ImageMaxBytes   int64 `yaml:"image_max_bytes"`
	ShareImages     bool  `yaml:"share_images"`

	BootAddr      string `yaml:"boot_addr"`
	AdvertiseAddr string `yaml:"advertise_addr"`
	InstallerArgs string `yaml:"installer_args"`

	MediaTLSAddr  string `yaml:"media_tls_addr"`
	MediaCertFile string `yaml:"media_cert_file"`
	MediaKeyFile  string `yaml:"media_key_file"`

	TFTPAddr      string      `yaml:"tftp_addr"`
	TFTPBlockSize int         `yaml:"tftp_block_size"`
	DHCP          dhcp.Config `yaml:"dhcp"`
}

// DefaultConfig returns the settings that apply unless they are changed. DHCP and TFTP are off.
func DefaultConfig() Config {
	host, _ := os.Hostname()
	return Config{
		APIURL:          "http://127.0.0.1:7400",
		EdgeID:          host,
		ImageCacheBytes: 20 << 30,
		ImageMaxBytes:   256 << 30,
		ShareImages:     true,
		BootAddr:        ":7402",
		TFTPBlockSize:   1432,
		InstallerArgs:   "console=tty0 console=ttyS0,115200 quiet",
	}
}

// Flags binds the edge's flags to c.
func (c *Config) Flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("bootedge", pflag.ContinueOnError)
	flags.StringVar(&c.APIURL, "api-url", c.APIURL, "address of the apiserver")
	flags.StringVar(&c.TokenFile, "token-file", c.TokenFile, "file with the edges' bearer token")
	flags.StringVar(&c.APICAFile, "api-ca-file", c.APICAFile,
		"authority of the apiserver's certificate, if the system does not know it")
	flags.StringVar(&c.APICertFile, "api-cert-file", c.APICertFile, "client certificate, if the apiserver asks for one")
	flags.StringVar(&c.APIKeyFile, "api-key-file", c.APIKeyFile, "key of that certificate")
	flags.StringVar(&c.EdgeID, "edge-id", c.EdgeID, "name of this edge, unique in the site")
	flags.StringVar(&c.DataDir, "data-dir", c.DataDir, "folder for the copy of the boot tables, and for prepared images")
	flags.StringVar(&c.FilesDir, "files-dir", c.FilesDir, "folder served at /files/, with installer/, ipxe/ and images")
	flags.Int64Var(&c.ImageCacheBytes, "image-cache-bytes", c.ImageCacheBytes,
		"most that prepared images may take of the data folder; 0 prepares none")
	flags.Int64Var(&c.ImageMaxBytes, "image-max-bytes", c.ImageMaxBytes, "size of the largest disk that an image may unpack to")
	flags.BoolVar(&c.ShareImages, "share-images", c.ShareImages,
		"let installers that write the same prepared image fetch it from each other, on their TCP port 7403")
	flags.StringVar(&c.BootAddr, "boot-addr", c.BootAddr, "address for machines, /health, /readiness and /metrics")
	flags.StringVar(&c.AdvertiseAddr, "advertise-addr", c.AdvertiseAddr,
		"host:port at which machines reach the edge; by default the one that they asked")
	flags.StringVar(&c.InstallerArgs, "installer-args", c.InstallerArgs, "more kernel arguments for the installer")
	flags.StringVar(&c.MediaTLSAddr, "media-tls-addr", c.MediaTLSAddr,
		"address for ISOs over HTTPS, such as :7443; empty for none")
	flags.StringVar(&c.MediaCertFile, "media-cert-file", c.MediaCertFile,
		"certificate for it; by default the edge makes and keeps one")
	flags.StringVar(&c.MediaKeyFile, "media-key-file", c.MediaKeyFile, "key of that certificate")
	flags.StringVar(&c.TFTPAddr, "tftp-addr", c.TFTPAddr, "address for TFTP, such as :69; empty for none")
	flags.IntVar(&c.TFTPBlockSize, "tftp-block-size", c.TFTPBlockSize, "largest TFTP block to agree to")
	return flags
}

var validEdgeID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

func (c Config) check() error {
	switch {
	case c.TokenFile == "" || c.DataDir == "":
		return errors.New("--token-file and --data-dir are required")
	case !validEdgeID.MatchString(c.EdgeID):
		return errors.New("--edge-id must be letters, digits, dots, hyphens or underscores")
	case c.ImageCacheBytes < 0:
		return errors.New("--image-cache-bytes must be 0 or more")
	case c.ImageMaxBytes < 1<<20 || c.ImageMaxBytes > 1<<40:
		return errors.New("--image-max-bytes must be from 1048576 (1 MiB) to 1099511627776 (1 TiB)")
	case c.AdvertiseAddr != "" && !isHost(c.AdvertiseAddr):
		return errors.New("--advertise-addr must be host:port")
	case c.MediaTLSAddr != "" && c.FilesDir == "":
		return errors.New("--media-tls-addr needs --files-dir")
	case (c.MediaCertFile == "") != (c.MediaKeyFile == ""):
		return errors.New("--media-cert-file and --media-key-file go together")
	case c.MediaCertFile != "" && c.MediaTLSAddr == "":
		return errors.New("--media-cert-file needs --media-tls-addr")
	case c.TFTPAddr != "" && c.FilesDir == "":
		return errors.New("--tftp-addr needs --files-dir")
	case c.TFTPBlockSize < 512 || c.TFTPBlockSize > 65464:
		return errors.New("--tftp-block-size must be from 512 to 65464")
	}
	if err := boot.CheckArguments(c.InstallerArgs); err != nil {
		return fmt.Errorf("--installer-args: %w", err)
	}
	return c.DHCP.Check()
}

// isHost reports whether text is made of what a host and port are, and so is safe in a script.
func isHost(text string) bool {
	for _, c := range []byte(text) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9':
		case c == ':', c == '.', c == '-', c == '_', c == '[', c == ']':
		default:
			return false
		}
	}
	return text != "" && len(text) < 260
}
