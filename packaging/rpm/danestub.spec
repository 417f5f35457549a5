# packaging/build lays out the files and passes their folder as the macro `tree`.
%global debug_package %{nil}
%global __os_install_post %{nil}
%global _build_id_links none
%global units danestub.socket danestub.service danestub-staple.socket danestub-staple.service

Name:           danestub
Version:        %{package_version}
Release:        %{package_release}
Summary:        DNS-over-TLS stub resolver that authenticates by DNSSEC
License:        MIT OR Apache-2.0
Requires(post): /usr/bin/systemd-sysusers
Recommends:     ca-certificates

%description
danestub answers this machine's DNS queries and forwards them over TLS. It
believes an upstream when the handshake carries a DNSSEC proof of the
server's key (RFC 9102).

Installing it changes nothing about DNS; "danestub setup" does.

%install
cp -a %{tree}/. %{buildroot}

%post
systemd-sysusers danestub.conf
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    # If the new version refuses the config, the old one had better go on answering.
    if systemctl is-active --quiet danestub.service && danestub check >/dev/null; then
        systemctl restart danestub.service || :
    fi
    systemctl try-restart danestub-staple.service || :
fi

%preun
# $1 counts the versions that remain, so an upgrade passes this by.
if [ "$1" -eq 0 ]; then
    # If this fails the package stays, since the machine may still depend on it for DNS.
    danestub setup --undo --before-removal || exit 1
    if [ -d /run/systemd/system ]; then
        systemctl disable --quiet --now %{units} || :
    else
        systemctl --root=/ disable --quiet %{units} || :
    fi
fi

%postun
if [ "$1" -eq 0 ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
fi

%files
%dir /etc/danestub
%config(noreplace) /etc/danestub/danestub.toml
%config(noreplace) /etc/danestub/staple.env
/usr/bin/danestub
/usr/lib/systemd/system/danestub*
/usr/lib/sysusers.d/danestub.conf
/usr/share/bash-completion/completions/danestub
/usr/share/fish/vendor_completions.d/danestub.fish
/usr/share/zsh/site-functions/_danestub
%doc /usr/share/man/man1/danestub*
%doc /usr/share/doc/danestub
%license /usr/share/licenses/danestub
