# Functions that give a running host a network. script.go adds what is particular to that network.
#
#   network_manager    prints "netplan", "nm", or nothing if the host has neither
#   MANAGER_try        switches to the network until the next boot; its notes go in the current folder
#   MANAGER_keep       makes that last
#   MANAGER_undo       switches back
#   await_network N    waits N seconds for the kernel to have the network, or prints what it lacks

nm_profiles=NetworkManager/system-connections
nm_settings=NetworkManager/conf.d/99-metalrun.conf
networkd=/run/systemd/network
set_aside=/var/lib/metalrun/network-before

put() { mkdir -p "${1%/*}" && (umask 077 && printf '%s' "$2" >"$1"); }
exists() { [ -n "$1" ] && [ -e "/sys/class/net/$1" ]; }
nm_runs() { [ "$(nmcli -g RUNNING general 2>/dev/null)" = running ]; }

network_manager() {
	has_nm=
	! nm_runs && ! systemctl -q is-enabled NetworkManager 2>/dev/null || has_nm=yes
	if command -v netplan >/dev/null && { [ -z "$has_nm" ] || ls /etc/netplan/*.yaml >/dev/null 2>&1; }; then
		echo netplan
	elif [ -n "$has_nm" ]; then
		echo nm
	fi
}

# Ports

# port PATTERN prints the name of the port with a hardware address. A bond hides those of its members.
port() {
	for dir in /sys/class/net/*; do
		[ -e "$dir/device" ] || continue
		# shellcheck disable=SC2254
		case $(cat "$dir/bonding_slave/perm_hwaddr" 2>/dev/null || cat "$dir/address") in
		$1) echo "${dir##*/}" && return ;;
		esac
	done
}

rename() {
	[ -n "$1" ] && [ "$1" != "$2" ] || return 0
	! exists "$2" || ip link set dev "$2" down name "was$(cat "/sys/class/net/$2/ifindex")"
	ip link set dev "$1" down && ip link set dev "$1" name "$2"
}

set_mtu() { ! exists "$1" || [ "$(cat "/sys/class/net/$1/mtu")" = "$2" ] || ip link set dev "$1" mtu "$2"; }
name_port() { rename "$(port "$1")" "$2"; }
print_rule() { echo "SUBSYSTEM==\"net\", ACTION==\"add\", DRIVERS==\"?*\", ATTR{address}==\"$1\", NAME=\"$2\""; }

# netplan names the Ethernet ports itself.
name_infiniband() { case $1 in \**) modprobe ib_ipoib; name_port "$@" ;; esac; }
print_infiniband_rule() { case $1 in \**) print_rule "$@" ;; esac; }

# keep_names PRINTER has udev name the ports at later boots.
keep_names() {
	rules=$(each_named_port "$1")
	rm -f /etc/udev/rules.d/99-metalrun-net.rules /etc/modules-load.d/metalrun.conf
	[ -z "$rules" ] || put /etc/udev/rules.d/99-metalrun-net.rules "$rules
"
	[ -z "$(each_named_port print_infiniband_rule)" ] || put /etc/modules-load.d/metalrun.conf ib_ipoib
}

note_ports() {
	for dir in /sys/class/net/*; do
		[ ! -e "$dir/device" ] || echo "$(cat "$dir/ifindex") ${dir##*/} $(cat "$dir/mtu")"
	done >ports
}

restore_ports() {
	while read -r index name mtu; do
		for dir in /sys/class/net/*; do
			[ "$(cat "$dir/ifindex" 2>/dev/null)" != "$index" ] || rename "${dir##*/}" "$name"
		done
		set_mtu "$name" "$mtu"
	done <ports
}

# Checks. Each takes the link's name in the spec and in the kernel, and prints what is wrong.

# With no carrier, a link is not set up any further, and that is no fault of the settings.
is_live() { exists "$1" && [ "$(cat "/sys/class/net/$1/carrier" 2>/dev/null)" != 0 ]; }

expect_link() {
	if ! exists "$2"; then
		echo "$1 does not exist"
	elif ! ip -d -o link show dev "$2" | grep -qF -- "$3"; then
		echo "$1 lacks \"$3\""
	fi
}

expect_live_link() { ! is_live "$2" && exists "$2" || expect_link "$@"; }
expect_address() { ! is_live "$2" || ip -o address show dev "$2" | grep -qF " $3 " || echo "$1 lacks the address $3"; }

expect_route() {
	case $3 in *:*) family=-6 ;; *) family=-4 ;; esac
	# Several routes to one place may be shown as one, with the link named on a later line.
	! is_live "$2" || ip $family route show exact "$3" | grep -qF -- "${4:+via $4} dev $2 " || echo "$1 lacks the route to $3${4:+ by $4}"
}

await_network() {
	give_up=$(($(cut -d. -f1 /proc/uptime) + $1))
	while faults=$({ check_shapes; check_settings; } | sort -u); [ -n "$faults" ]; do
		[ "$(cut -d. -f1 /proc/uptime)" -lt $give_up ] || { echo "$faults"; return 1; }
		sleep 1
	done
}

# misshapen prints the bonds, VLANs and bridges that exist with other settings than they should have.
misshapen() { check_shapes | sed -n 's/ lacks .*//p'; }
delete_links() { for name; do ! exists "$name" || ip link delete dev "$name"; done; }

# netplan. The trial lives in /run, whose files hide those of the same name in /etc.

# describe_netdevs prints a line for each link that networkd makes: its name, and a sum of its settings
# and of what carries it.
describe_netdevs() {
	for file in "$networkd"/10-netplan-*.netdev; do
		[ -e "$file" ] || continue
		name=$(sed -n 's/^Name=//p' "$file")
		carrier=$(grep -lxF "VLAN=$name" "$networkd"/10-netplan-*.network | xargs -r grep -E '^(Name|PermanentMACAddress)=')
		echo "$name $({ cat "$file"; echo "$carrier"; } | cksum)"
	done
}

# forsaken_ports prints those that networkd has set up from a file that is gone.
forsaken_ports() {
	for dir in /sys/class/net/*; do
		[ -e "$dir/device" ] || continue
		file=$(sed -n 's/^NETWORK_FILE=//p' "/run/systemd/netif/links/$(cat "$dir/ifindex")" 2>/dev/null)
		[ -z "$file" ] || [ -e "$file" ] || echo "${dir##*/}"
	done
}

# netplan_switch LINK... applies the files. networkd never alters a link that exists, and leaves behind the
# links and addresses that it no longer has. So all that differ are deleted first, with any that are named.
netplan_switch() {
	before=$(describe_netdevs)
	(umask 022 && netplan generate) || return
	changed=$({ echo "$before"; describe_netdevs; } | sort | uniq -u | cut -d' ' -f1)
	forsaken=$(forsaken_ports)
	if [ -n "$changed$forsaken$*" ]; then
		systemctl stop systemd-networkd.socket systemd-networkd
		# shellcheck disable=SC2086
		delete_links $changed "$@"
		for name in $forsaken; do
			ip link set dev "$name" nomaster down
			ip address flush dev "$name"
		done
		systemctl start systemd-networkd
	fi
	(umask 022 && netplan apply)
}

netplan_try() {
	note_ports
	mkdir -p /run/netplan
	for file in /etc/netplan/*.yaml; do
		[ ! -e "$file" ] || echo "${file##*/}"
	done >hidden
	while read -r name; do put "/run/netplan/$name" 'network: {version: 2}'; done <hidden
	put /run/netplan/90-metalrun.yaml "$netplan_file"
	each_named_port name_infiniband
	reset_mtus
	# shellcheck disable=SC2046
	netplan_switch $(misshapen)
}

netplan_end_trial() {
	while read -r name; do rm -f "/run/netplan/$name"; done <hidden
	rm -f /run/netplan/90-metalrun.yaml
}

netplan_keep() {
	put /etc/netplan/90-metalrun.new "$netplan_file" || return
	mv /etc/netplan/90-metalrun.new /etc/netplan/90-metalrun.yaml
	for file in /etc/netplan/*.yaml; do
		[ "${file##*/}" = 90-metalrun.yaml ] || mv "$file" "$file.before-metalrun"
	done
	keep_names print_infiniband_rule
	sync
	netplan_end_trial
}

netplan_undo() {
	netplan_end_trial
	restore_ports
	netplan_switch || systemctl restart systemd-networkd
}

# NetworkManager. The trial's profiles live in /run, where a .nmmeta file hides each old one.

nm_no_defaults='[main]
no-auto-default=*
'

# nm_unwanted prints the UUID and the file of each wired profile that is not part of the network. A volatile
# one only describes a link that another program manages, such as a container's bridge.
nm_unwanted() {
	nmcli --escape no -g UUID,TYPE,FILENAME connection show | while IFS=: read -r uuid type file; do
		case $type in 802-3-ethernet | infiniband | bond | team | vlan | bridge) ;; *) continue ;; esac
		case $profile_uuids in *"$uuid"*) continue ;; esac
		grep -qs '^volatile=true' "$file" || echo "$uuid $file"
	done
}

# nm_hide FOLDER UUID writes a file, because SELinux may keep NetworkManager from reading the usual link to /dev/null.
nm_hide() {
	put "$1/$nm_profiles/$2.nmmeta" "[nmmeta]
uuid=$2
loaded-path=/dev/null
"
}

nm_is_active() { nmcli -g UUID connection show --active | grep -qxF "$1"; }
nm_down() { for uuid; do ! nm_is_active "$uuid" || nmcli connection down uuid "$uuid" >/dev/null; done; }
nm_up() { for uuid; do nm_is_active "$uuid" || nmcli --wait 0 connection up uuid "$uuid" >/dev/null; done; }
nm_reload() { nmcli general reload conf && nmcli connection reload; }

nm_try() {
	note_ports
	nmcli -g UUID connection show --active >active
	nm_unwanted >unwanted
	put "/run/$nm_settings" "$nm_no_defaults"
	mkdir -p "/run/$nm_profiles"
	# shellcheck disable=SC2046
	nm_down $(cut -d' ' -f1 unwanted)
	while read -r uuid _; do nm_hide /run "$uuid"; done <unwanted
	nm_reload || return
	# shellcheck disable=SC2046
	delete_links $(misshapen)
	each_named_port name_infiniband
	each_named_port name_port
	reset_mtus
	write_profiles "/run/$nm_profiles"
	nm_reload || return
	for uuid in $profile_uuids; do
		nmcli connection show uuid "$uuid" >/dev/null || { echo "NetworkManager refused a profile; its journal says why" >&2; return 1; }
	done
	# shellcheck disable=SC2086
	nm_up $profile_uuids
	return 0 # a port with no cable cannot come up; await_network is the judge
}

nm_end_trial() { rm -f "/run/$nm_settings" "/run/$nm_profiles"/metalrun-*.nmconnection; }

# nm_keep also works with no trial, before NetworkManager has started.
nm_keep() {
	write_profiles "/etc/$nm_profiles" && put "/etc/$nm_settings" "$nm_no_defaults" || return
	keep_names print_rule
	mkdir -p $set_aside
	touch unwanted
	while read -r uuid file; do
		case $file in
		"/etc/$nm_profiles"/* | /etc/sysconfig/network-scripts/*) mv "$file" $set_aside && rm -f "/run/$nm_profiles/$uuid.nmmeta" ;;
		/run/*) ;;
		*) nm_hide /etc "$uuid" ;;
		esac
	done <unwanted
	# Among cloud-init's files are profiles that never loaded, and one that keeps NetworkManager from setting DNS.
	grep -ls 'by cloud-init' "/etc/$nm_profiles"/* /etc/NetworkManager/conf.d/* /etc/sysconfig/network-scripts/* |
		while read -r file; do mv "$file" $set_aside; done
	! command -v restorecon >/dev/null || restorecon -R /etc/NetworkManager /etc/udev/rules.d
	sync
	nm_end_trial
	! nm_runs || nm_reload
}

nm_undo() {
	for uuid in $profile_uuids; do grep -qxF "$uuid" active || nm_down "$uuid"; done
	nm_end_trial
	nmcli connection reload
	restore_ports
	while read -r uuid _; do rm -f "/run/$nm_profiles/$uuid.nmmeta"; done <unwanted
	nm_reload
	# shellcheck disable=SC2046
	nm_up $(cat active)
}
