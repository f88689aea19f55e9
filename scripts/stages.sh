# What the two builds share. Each sets $folder, and then runs its stages.
# A finished stage leaves a marker, so a second call resumes where the first one stopped.

firedrake=2026.10.0
petsc=3.26.0
irksome=2026.0.0

# Waits for any other set-up in $folder, and exits if that one has completed it.
# The lock ends with the last process of the set-up, so an interrupted one leaves none behind.
begin_build() {
  mkdir -p "$folder/stages"
  exec 9>>"$folder/stages/lock"
  if ! flock -n 9; then
    echo "Waiting for another set-up in $folder." >&2
    flock 9
  fi
  [ ! -e "$folder/stages/complete" ] || exit 0
  # A tool that is interrupted may exit as if it had failed, which must not start another kind of build.
  trap 'exit 130' INT TERM
  log=$folder/build.log
  unset PETSC_DIR PETSC_ARCH
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
}

# stage FUNCTION TITLE [EXIT_STATUS_ON_FAILURE]
stage() {
  local action=$1 title=$2 failure=${3:-1} status
  if [ -e "$folder/stages/$action" ]; then
    printf '%s: already done\n' "$title" >&2
    return
  fi
  printf '%s (started at %d:%02d)\n' "$title" $((SECONDS / 60)) $((SECONDS % 60)) >&2
  set +e
  (set -e; "$action") >>"$log" 2>&1
  status=$?
  set -e
  if [ "$status" != 0 ]; then
    tail -n 25 "$log" >&2
    echo "That stage failed; the whole log is $log. The same command resumes from here." >&2
    exit $((status > 128 ? status : failure))
  fi
  touch "$folder/stages/$action"
}

finish_build() {
  touch "$folder/stages/complete"
  printf 'Firedrake is ready after %d:%02d.\n' $((SECONDS / 60)) $((SECONDS % 60)) >&2
}
