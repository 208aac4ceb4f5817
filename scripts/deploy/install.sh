#!/bin/sh
# Installs or upgrades Nearside as a systemd service:  sudo ./install.sh path/to/nearside
# With DESTDIR set, it only puts the files under that folder.
set -eu

binary=${1:?Give the path of the nearside binary}
root=${DESTDIR:-}
here=$(cd "$(dirname "$0")" && pwd)
[ -n "$root" ] || [ "$(id -u)" = 0 ] || { echo 'Run this as root.' >&2; exit 1; }

file_kind() {
  # The first bytes of an ELF or a 64-bit Mach-O file.
  case $(od -An -N4 -tx1 "$1" | tr -d ' \n') in 7f454c46 | cffaedfe) echo program ;; esac
}

install -D -m 755 "$binary" "$root/usr/local/bin/nearside.new"
# The shell would take a text file for a script, and run its lines as root.
{ [ "$(file_kind "$binary")" = program ] &&
  "$root/usr/local/bin/nearside.new" --version 2>/dev/null | grep -Eq '^[0-9]+\.[0-9]+\.[0-9]+'; } || {
  rm "$root/usr/local/bin/nearside.new"
  echo "$binary is not a nearside binary that runs on this machine." >&2
  exit 1
}
mv "$root/usr/local/bin/nearside.new" "$root/usr/local/bin/nearside"
install -D -m 644 "$here/nearside.service" "$root/etc/systemd/system/nearside.service"

settings=$root/etc/nearside/env
if [ ! -e "$settings" ]; then
  install -D -m 600 /dev/null "$settings"
  token=$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')
  printf 'TURSO_DATABASE_URL=\nTURSO_AUTH_TOKEN=\nPROXY_AUTH_TOKEN=%s\nNEARSIDE_HOST=127.0.0.1\n' "$token" >"$settings"
fi

[ -z "$root" ] || exit 0
systemctl daemon-reload
if grep -Eq '^(TURSO_DATABASE_URL|NEARSIDE_DATABASES)=.' "$settings"; then
  systemctl enable nearside
  systemctl restart nearside
else
  echo "Fill in $settings, then run: systemctl enable --now nearside"
fi
