# Settings of the boot edge. An unknown key is an error.
# All keys: /usr/share/doc/metalrun/docs/reference/config.md

api_url: http://127.0.0.1:7400
token_file: /etc/metalrun/edge-token

# Its copy of the boot tables, from which it starts while the API is away.
data_dir: /var/lib/metalrun/edge

# Prepared images are kept there too, up to this much (20 GiB) and never so that the disk fills. 0 prepares none.
#image_cache_bytes: 21474836480

# Installers that write the same prepared image fetch it from each other, on their TCP port 7403.
#share_images: true

# Served at /files/. The package puts the installer and iPXE here; add your OS images.
files_dir: /var/lib/metalrun/files
boot_addr: ":7402"

# DHCP and TFTP are off until they are set here. "proxy" works beside the site's own DHCP server;
# see docs/dhcp.md for "server" and for Kea.
#tftp_addr: ":69"
#dhcp: {mode: proxy, interfaces: [eth1]}
