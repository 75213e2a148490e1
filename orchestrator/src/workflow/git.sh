#!/bin/sh
# A step's work with git, inside its sandbox. Each stage is safe to repeat. Every value comes from the environment.
set -eu
export GIT_AUTHOR_NAME=Creel GIT_AUTHOR_EMAIL=creel@localhost GIT_COMMITTER_NAME=Creel GIT_COMMITTER_EMAIL=creel@localhost
export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=safe.directory GIT_CONFIG_VALUE_0='*'
tree=$STEP_DIR/tree
cd -- "$REPO"
# Steps that run side by side take turns here.
exec 9>"$(git rev-parse --git-common-dir)/creel.lock"
flock 9
target=$(git rev-parse --verify HEAD)

conflict() {
  printf 'CONFLICT: other work has changed the same lines. Resolve the conflict markers in:\n%s\n' "$1"
  exit 0
}

take_in() {
  git -C "$tree" merge --quiet --no-edit "$1" >&2 && return
  unmerged=$(git -C "$tree" diff --name-only --diff-filter=U)
  [ -n "$unmerged" ] || exit 1
  conflict "$unmerged"
}

case $STAGE in
checkout)
  if [ ! -e "$tree/.git" ]; then
    git worktree prune
    git worktree add --quiet -B "$BRANCH" "$tree" "$target"
    for base in $BASES; do take_in "$base"; done
  fi
  ;;
commit)
  cd "$tree"
  : >"$STEP_DIR/changes.diff"
  git add --all
  marker='^(<<<<<<<|>>>>>>>) '
  marked=$(git diff --cached --name-only -z --diff-filter=d -G"$marker" HEAD | xargs -0 -r grep -lE -- "$marker" || true)
  [ -z "$marked" ] || conflict "$marked"
  git commit --quiet --allow-empty --no-verify --message "$MESSAGE"
  # A conflict at the checkout has left the bases after it out.
  for base in $BASES; do take_in "$base"; done
  git diff --no-ext-diff "$target...HEAD" >"$STEP_DIR/changes.diff"
  git rev-parse HEAD >"$STEP_DIR/judged"
  ;;
merge)
  if [ -e "$tree/.git" ]; then
    # What was judged is what is kept, whichever branch the worker ended on and whatever the judge's runs left behind.
    git -C "$tree" reset --quiet --hard
    git -C "$tree" checkout --quiet --force -B "$BRANCH" "$(cat "$STEP_DIR/judged")"
    if [ "$MERGE" = squash ]; then
      git -C "$tree" clean --quiet --force -d
      take_in "$target"
      git diff --quiet "$target" "$BRANCH" -- ||
        git merge --quiet --ff-only "$(git commit-tree "$BRANCH^{tree}" -p "$target" -m "$MESSAGE")"
    fi
    git worktree remove --force "$tree"
  fi
  if [ "$MERGE" = squash ]; then
    git branch --quiet -D "$BRANCH" 2>/dev/null || true
    echo "Merged into $REPO as $(git rev-parse --short HEAD)."
  else
    echo "Left in $REPO on the branch $BRANCH."
  fi
  ;;
esac
