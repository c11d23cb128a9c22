package auth

import v1 "github.com/metalrun/metalrun/gen/metalrun/v1"

// Its digests decide what runs as root on a machine.
func init() { rules[v1.InstallerService_OfferLaunch_FullMethodName] = edges }
