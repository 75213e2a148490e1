# Needs a group `dev` with a git repository in its workspace. Run it with: creel workflow run feature wish='…'
description: Split a feature into tasks, build them side by side, review each, and merge it.

inputs:
  wish:
    description: The feature to build.

steps:
  build:
    group: dev
    plan: "Plan this feature as a few small tasks, each with its own test: {{wish}}"
    repo: /workspace/project
    merge: squash

  log:
    needs: [build]
    group: dev
    script: git -C /workspace/project log --oneline --max-count 10
