// Package inband gives a provider the capabilities that need only a machine's OS and its cluster.
package inband

import (
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/kubeadm"
	"github.com/metalrun/metalrun/providers/ssh"
)

// Offer fills in RemoteExec, Network and ClusterJoin, as far as the machine's spec allows. It returns the
// machine's OS, or nil if it has no ssh_endpoint.
func Offer(can *providers.Capabilities, config ssh.Config, machine *v1.Machine, site providers.Site) *ssh.Host {
	node := &kubeadm.Node{Machine: machine, Site: site}
	can.ClusterJoin = node
	if machine.GetSpec().GetSshEndpoint() == "" {
		return nil
	}
	can.OSCredentials = []string{machine.GetSpec().GetSshCredentialRef()}
	for _, hop := range machine.GetSpec().GetSshJumpHosts() {
		can.OSCredentials = append(can.OSCredentials, hop.GetCredentialRef())
	}
	host := &ssh.Host{Config: config, Machine: machine, Site: site}
	can.RemoteExec = host
	node.OS = host
	if proto.Size(machine.GetSpec().GetNetwork()) > 0 {
		can.Network = host
	}
	return host
}
