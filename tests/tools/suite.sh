# shellcheck shell=bash
# What tests/run, tests/lint and .ci/run share. Sourced from the project's root.

SERVERS=(kafka redis hazelcast)
failures=()
own_servers=''

clean_up() {
  local installer
  for installer in $(jobs -rp); do
    kill -- "-$installer" 2>/dev/null || true
  done
  if [[ -n $own_servers ]]; then
    tests/servers down
    rm -rf "$own_servers"
  fi
}
trap clean_up EXIT

# Runs a command, and notes a failure without stopping, so that one run shows them all.
step() {
  local began=$SECONDS
  echo "==> $*"
  "$@" || failures+=("$*")
  echo "<== $((SECONDS - began)) s"
}

finish() {
  ((${#failures[@]} == 0)) && return
  printf 'FAILED: %s\n' "${failures[@]}" >&2
  exit 1
}

# Exports the NAME=value lines that a command prints.
export_from() {
  local lines line
  lines=$("$@")
  while IFS= read -r line; do
    export "${line?}"
  done <<<"$lines"
}

# Only a head start, beside the compiler: whatever needs a tool asks for it, and waits or fails then.
# The job has its own process group, so that it can be ended whole.
install_in_background() {
  set -m
  tests/servers install all </dev/null >/dev/null &
  set +m
}

# Starts servers for this run alone, unless the caller has named a folder whose servers to use and leave running.
start_servers() {
  if [[ -z ${TEST_SERVERS_DIR:-} ]]; then
    own_servers=$(mktemp -d)
    export TEST_SERVERS_DIR=$own_servers
  fi
  export_from tests/servers up "${SERVERS[@]}"
}
