package kea

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
)

// Debian's Kea has no host_cmds, so this server answers as Kea's source says that a control agent does, in front of
// a kea-dhcp4 with that hook and no hosts database. It has one subnet, in a shared network. test/dhcp runs the real one.
type server struct {
	mu sync.Mutex
	// hosts holds the reservations by subnet id, where 0 is global.
	hosts   map[int][]host
	classes json.RawMessage
	early   bool
	// sent holds the commands that change something.
	sent []string

	offline bool
	// readOnly is of its config file.
	readOnly bool
	// refusesMemory, if set, is the text with which host_cmds refuses to work on the configuration.
	refusesMemory string
	// afterRead, if set, runs once, after a config-get.
	afterRead func()
}

type host = map[string]any

type answer struct {
	Result    int    `json:"result"`
	Text      string `json:"text,omitempty"`
	Arguments any    `json:"arguments,omitempty"`
}

const (
	subnetID     = 3
	subnetPrefix = "192.0.2.0/24"
)

func failure(format string, args ...any) answer {
	return answer{Result: 1, Text: fmt.Sprintf(format, args...)}
}

// newServer returns a server with a reservation of the operator's and a stale one of ours, and a config that reaches it.
func newServer(t *testing.T) (*server, Config) {
	s := &server{hosts: map[int][]host{}}
	s.add(subnetID, host{"hw-address": "02:00:00:00:00:09"})
	s.add(subnetID, host{"hw-address": "02:00:00:00:00:01", "user-context": host{"metalrun-machine": "gone"}})
	listening := httptest.NewServer(s)
	t.Cleanup(listening.Close)
	passwordFile := filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(passwordFile, []byte("secret\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return s, Config{URL: listening.URL, Username: "kea", PasswordFile: passwordFile, Strategy: DirectHTTP, BootFileName: "f"}
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	refuse := func(code int) {
		w.WriteHeader(code)
		_ = json.NewEncoder(w).Encode(answer{Result: code, Text: http.StatusText(code)})
	}
	if user, password, _ := r.BasicAuth(); user != "kea" || password != "secret" {
		refuse(http.StatusUnauthorized)
		return
	}
	var request struct {
		Command   string
		Service   []string
		Arguments json.RawMessage
	}
	if err := json.NewDecoder(r.Body).Decode(&request); err != nil {
		refuse(http.StatusBadRequest)
		return
	}
	var reply answer
	switch {
	case !slices.Equal(request.Service, []string{"dhcp4"}):
		reply = failure("forwarding socket is not configured for the server type %s", request.Service)
	case s.offline:
		reply = failure("unable to forward command to the dhcp4 service: No such file or directory. The server is likely to be offline")
	default:
		reply = s.run(request.Command, request.Arguments)
	}
	_ = json.NewEncoder(w).Encode([]answer{reply})
}

func (s *server) run(command string, arguments json.RawMessage) answer {
	switch command {
	case "list-commands":
		return answer{Arguments: []string{"config-get", "config-set", "reservation-add", "reservation-del", "reservation-update"}}
	case "config-get":
		return s.getConfig()
	case "config-test":
		return new(server).setConfig(arguments)
	case "config-set":
		s.sent = append(s.sent, command)
		return s.setConfig(arguments)
	case "config-write":
		if s.readOnly {
			return failure("Error during write-config:Unable to open file kea-dhcp4.conf for writing")
		}
		s.sent = append(s.sent, command+" "+string(arguments))
		return answer{}
	case "reservation-add", "reservation-del":
		s.sent = append(s.sent, command+" "+string(arguments))
		return s.changeHost(command, arguments)
	}
	return answer{Result: 2, Text: fmt.Sprintf("'%s' command not supported.", command)}
}

// dhcp4 is as much of a config as the server keeps.
type dhcp4 struct {
	Reservations   []host          `json:"reservations,omitempty"`
	Classes        json.RawMessage `json:"client-classes,omitempty"`
	Early          bool            `json:"early-global-reservations-lookup"`
	SharedNetworks [1]struct {
		Subnet4 [1]struct {
			ID           int    `json:"id"`
			Subnet       string `json:"subnet"`
			Reservations []host `json:"reservations"`
		} `json:"subnet4"`
	} `json:"shared-networks"`
}

func (s *server) getConfig() answer {
	config := dhcp4{Reservations: s.hosts[0], Classes: s.classes, Early: s.early}
	only := &config.SharedNetworks[0].Subnet4[0]
	only.ID = subnetID
	only.Subnet = subnetPrefix
	only.Reservations = s.hosts[subnetID]
	reply := answer{Arguments: object{"hash": encode("x"), "Dhcp4": encode(config)}}
	if s.afterRead != nil {
		s.afterRead()
		s.afterRead = nil
	}
	return reply
}

func (s *server) setConfig(arguments json.RawMessage) answer {
	var request struct{ Dhcp4 dhcp4 }
	if err := json.Unmarshal(arguments, &request); err != nil {
		return failure("%v", err)
	}
	config := request.Dhcp4
	s.classes = config.Classes
	s.early = config.Early
	s.hosts = map[int][]host{}
	for id, hosts := range map[int][]host{0: config.Reservations, subnetID: config.SharedNetworks[0].Subnet4[0].Reservations} {
		for _, one := range hosts {
			if reply := s.add(id, one); reply.Result != 0 {
				return reply
			}
		}
	}
	return answer{}
}

func (s *server) changeHost(command string, arguments json.RawMessage) answer {
	var request struct {
		Target      string `json:"operation-target"`
		SubnetID    int    `json:"subnet-id"`
		Identifier  string
		Reservation host
	}
	if err := json.Unmarshal(arguments, &request); err != nil {
		return failure("%v", err)
	}
	switch {
	case s.refusesMemory != "":
		return failure("%s", s.refusesMemory)
	case request.Target != "memory":
		return failure("Host database not available, cannot add host.")
	case command == "reservation-del":
		return s.remove(request.SubnetID, request.Identifier)
	}
	id, _ := request.Reservation["subnet-id"].(float64)
	delete(request.Reservation, "subnet-id")
	return s.add(int(id), request.Reservation)
}

func (s *server) find(id int, field string, value any) int {
	return slices.IndexFunc(s.hosts[id], func(one host) bool { return one[field] == value })
}

// add keeps a reservation as Kea gives it back, with every field but the address filled in.
func (s *server) add(id int, fresh host) answer {
	ip, hasIP := fresh["ip-address"].(string)
	switch {
	case id != 0 && id != subnetID:
		return failure("IPv4 subnet with ID of '%d' is not configured", id)
	case id != 0 && hasIP && !netip.MustParsePrefix(subnetPrefix).Contains(netip.MustParseAddr(ip)):
		return failure("specified reservation '%s' is not matching the IPv4 subnet prefix '%s'", ip, subnetPrefix)
	case s.find(id, "hw-address", fresh["hw-address"]) >= 0:
		return failure("failed to add new host using the HW address '%s' as this host has already been added", fresh["hw-address"])
	case hasIP && s.find(id, "ip-address", ip) >= 0:
		return failure("failed to add new host for the address %s: There's already a reservation for this address", ip)
	}
	kept := host{
		"hostname": "", "next-server": "0.0.0.0", "server-hostname": "", "boot-file-name": "",
		"client-classes": []any{}, "option-data": []any{},
	}
	maps.Copy(kept, fresh)
	s.hosts[id] = append(s.hosts[id], kept)
	return answer{Text: "Host added."}
}

func (s *server) remove(id int, mac string) answer {
	index := s.find(id, "hw-address", mac)
	if index < 0 {
		return answer{Result: 3, Text: "Host not deleted (not found)."}
	}
	s.hosts[id] = slices.Delete(s.hosts[id], index, index+1)
	return answer{Text: "Host deleted."}
}

// macs returns the MACs that a subnet has reserved, in order.
func (s *server) macs(id int) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	var macs []string
	for _, one := range s.hosts[id] {
		macs = append(macs, fmt.Sprint(one["hw-address"]))
	}
	slices.Sort(macs)
	return macs
}
