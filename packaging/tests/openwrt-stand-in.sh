# shellcheck shell=dash
# Plays OpenWrt's /lib/functions.sh and /etc/rc.common with procd, as far as danestub uses them.
# Settings come from the real uci, whose export is made to be run by a shell.

LOAD_STATE=1

config_load() {
	local variable
	for variable in ${uci_variables:-}; do unset "$variable"; done
	uci_variables="" uci_sections=""
	# shellcheck disable=SC2086 # two words or none
	eval "$(uci ${LOAD_STATE:+-P /var/state} -S -n export "$1")"
}

package() { :; }

config() {
	uci_section=$2
	uci_sections="$uci_sections $1:$2"
}

option() {
	uci_variables="$uci_variables uci_${uci_section}_$1"
	eval "uci_${uci_section}_$1=\$2"
}

list() {
	local items
	config_get items "$uci_section" "$1_items"
	option "$1_items" "$items$2
"
	option "$1" "$(printf %s "$items$2" | tr '\n' ' ')"
}

config_get() {
	eval "$1=\${uci_$2_$3:-\${4:-}}"
}

config_get_bool() {
	local uci_value
	config_get uci_value "$2" "$3"
	case $uci_value in
	1 | on | true | yes | enabled) eval "$1=1" ;;
	0 | off | false | no | disabled) eval "$1=0" ;;
	*) eval "$1=\${4:-}" ;;
	esac
}

config_foreach() {
	local callback="$1" type="$2" entry
	shift 2
	for entry in $uci_sections; do
		[ "${entry%:*}" != "$type" ] || "$callback" "${entry#*:}" "$@"
	done
}

config_list_foreach() {
	local uci_items item callback="$3"
	config_get uci_items "$1" "$2_items"
	shift 3
	printf %s "$uci_items" | while IFS= read -r item; do "$callback" "$item" "$@"; done
}

add_group_and_user() {
	id danestub >/dev/null 2>&1 || /usr/sbin/useradd --system --user-group danestub
}

default_postinst() {
	[ ! -e /usr/lib/opkg/info/danestub.control ] || add_group_and_user
	[ "${PKG_UPGRADE:-}" = 1 ] || /etc/init.d/danestub enable
	/etc/init.d/danestub start
}

default_prerm() {
	[ ! -e /usr/lib/opkg/info/danestub.prerm-pkg ] || sh /usr/lib/opkg/info/danestub.prerm-pkg
	/etc/init.d/danestub stop
}

procd_open_instance() { :; }
procd_close_instance() { :; }
procd_set_param() {
	echo "$*" >>/run/procd.new
	[ "$1" != file ] || md5sum "$2" >>/run/procd.new
}

procd_add_reload_trigger() { printf 'config %s\n' "$@" >>/run/procd.triggers; }
procd_add_raw_trigger() { echo "$*" >>/run/procd.triggers; }
procd_running() { [ -e /run/procd.pid ] && kill -0 "$(cat /run/procd.pid)" 2>/dev/null; }

procd_send_signal() {
	# The real one would overwrite the service's message as it is being built.
	[ ! -e /run/procd.new ] || exit 3
	kill -HUP "$(cat /run/procd.pid)"
}

# Like procd, leaves an instance alone unless its parameters have changed.
start() {
	: >/run/procd.new
	start_service
	service_triggers
	if ! cmp -s /run/procd.new /run/procd.instance || ! procd_running; then
		stop
		if [ -s /run/procd.new ]; then
			command=$(sed -n 's/^command //p' /run/procd.new)
			$command >>/run/procd.log 2>&1 &
			echo $! >/run/procd.pid
		fi
	fi
	mv /run/procd.new /run/procd.instance
	service_started
}

stop() {
	! procd_running || kill "$(cat /run/procd.pid)"
	while procd_running; do sleep 0.1; done
}

reload() { reload_service; }
enable() { touch /etc/procd.enabled; }
extra_command() { :; }
