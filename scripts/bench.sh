#!/usr/bin/env bash
# `npm run bench [-- --help]`
source "$(dirname "$0")/setup.sh"

install_npm_packages
install_debian_packages fio nbdkit qemu-utils libnbd-bin openssl ceph-mon ceph-osd radosgw
build
exec node dist/scripts/bench/main.js "$@"
