#!/usr/bin/env bash
# `npm test [-- VITEST ARGUMENTS]`
source "$(dirname "$0")/setup.sh"

install_npm_packages
mapfile -t packages < <(grep '^[a-z0-9]' scripts/debian-packages.txt)
install_debian_packages "${packages[@]}"
build
exec node_modules/.bin/vitest run "$@"
