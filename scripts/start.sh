#!/usr/bin/env bash
# `npm start [-- SERVE ARGUMENTS]`: the daemon in the foreground, with a LUN to try.
source "$(dirname "$0")/setup.sh"

install_npm_packages
build
# The daemon takes this shell's place, so that signals reach it and its exit code is ours.
(node dist/scripts/demo-commands.js $$ "$@" &)
exec node dist/daemon/bin.cjs serve --lun demo:1G "$@"
