package chunk

// Installers serve chunks to each other on the first free port of these. On a real machine that is the first.
const (
	FirstPeerPort = 7403
	LastPeerPort  = 7434
)
