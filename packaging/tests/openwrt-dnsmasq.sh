# shellcheck shell=dash
# Plays OpenWrt's /etc/init.d/dnsmasq, for one instance and the options that bear on forwarding.

running() {
	[ -e /run/dnsmasq.pid ] && kill -0 "$(cat /run/dnsmasq.pid)" 2>/dev/null
}

restart() {
	! running || kill "$(cat /run/dnsmasq.pid)"
	while running; do sleep 0.1; done
	config_load dhcp
	config_foreach settings dnsmasq >/run/dnsmasq.conf
	/usr/sbin/dnsmasq --conf-file=/run/dnsmasq.conf --pid-file=/run/dnsmasq.pid --cache-size=0 \
		--bind-interfaces --listen-address=127.0.0.1 --resolv-file=/run/resolv.conf.auto \
		--domain-needed --bogus-priv --local=/lan/ --host-record=printer.lan,192.168.1.9
}

settings() {
	local value option
	echo conf-file=/etc/dnsmasq.conf
	config_get value "$1" confdir "/tmp/dnsmasq.$1.d"
	mkdir -p "${value%%,*}"
	echo "conf-dir=$value"
	config_get value "$1" serversfile
	[ -z "$value" ] || echo "servers-file=$value"
	config_list_foreach "$1" server line server
	config_list_foreach "$1" address line address
	for option in noresolv:no-resolv proxydnssec:proxy-dnssec filterwin2k:filterwin2k; do
		config_get_bool value "$1" "${option%:*}" 0
		[ "$value" = 0 ] || echo "${option#*:}"
	done
}

line() {
	echo "$2=$1"
}
