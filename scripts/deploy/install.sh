#!/bin/sh
# Installs or upgrades Nearside as a systemd service:  sudo ./install.sh path/to/nearside
# With DESTDIR set, it only puts the files under that folder.
set -eu

binary=${1:?Give the path of the nearside binary}
root=${DESTDIR:-}
here=$(cd "$(dirname "$0")" && pwd)
[ -n "$root" ] || [ "$(id -u)" = 0 ] || { echo 'Run this as root.' >&2; exit 1; }

install -D -m 755 "$binary" "$root/usr/local/bin/nearside.new"
"$root/usr/local/bin/nearside.new" --version >/dev/null 2>&1 || {
  rm "$root/usr/local/bin/nearside.new"
  echo "$binary does not run on this machine." >&2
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
