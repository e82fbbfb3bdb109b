# Sourced by the other scripts: moves to the checkout and installs what is missing.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

say() { printf '%s\n' "$*" >&2; }

install_npm_packages() {
  # A linked node_modules belongs to another checkout, and `npm ci` would empty it.
  [[ -L node_modules ]] && return
  [[ -x node_modules/.bin/tsc && ! package-lock.json -nt node_modules/.package-lock.json ]] && return
  say "Installing npm packages."
  npm ci --include=dev --ignore-scripts --no-audit --no-fund >&2
}

build() {
  npm run --silent build >&2
}

missing_debian_packages() {
  local package
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || echo "$package"
  done
}

# Runs as root. Debian starts a package's services unless policy-rc.d forbids it.
apt_install_without_services() {
  local policy=/usr/sbin/policy-rc.d
  if [[ ! -e $policy ]]; then
    trap 'rm -f /usr/sbin/policy-rc.d' EXIT
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod 755 "$policy"
  fi
  apt-get -qq update
  DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends --no-remove "$@" >/dev/null
}

# Never fails: whatever needs a missing tool says so itself.
install_debian_packages() {
  if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
    say "There is no apt here. Install the equivalents of these Debian packages yourself: $*"
    return
  fi
  local packages as_root=()
  mapfile -t packages < <(missing_debian_packages "$@")
  ((${#packages[@]} > 0)) || return 0
  if ((EUID != 0)); then
    as_root=(sudo)
    [[ -t 0 ]] || as_root+=(--non-interactive)
  fi
  say "Installing Debian packages, without starting their services: ${packages[*]}"
  "${as_root[@]}" bash -c "$(declare -f apt_install_without_services); apt_install_without_services \"\$@\"" \
    apt "${packages[@]}" >&2 ||
    say "Going on without them. To install them, run as root: apt-get install ${packages[*]}"
}
