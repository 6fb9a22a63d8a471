version: "2"

run:
  allow-parallel-runners: true
  build-tags: [production]

linters:
  default: standard
  enable: [depguard, errorlint, misspell, revive, unconvert]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    # Imports point down, never up: cmd, volume, raidnode, blockfixer, client, internal,
    # placement, codes. Tests may import anything.
    depguard:
      rules:
        everything:
          files: ["!**/cmd/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/cmd, desc: only commands may import command code}
        # So that only raidvolume links FUSE and NFS.
        other-commands:
          files: ["**/cmd/**", "!**/cmd/raidvolume/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/volume, desc: only raidvolume may link the file system}
        below-volume:
          files: ["**/raidnode/**", "**/blockfixer/**", "**/client/**", "**/internal/**", "!**/cmd/**", "!**/volume/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/volume, desc: imports point down}
        below-raidnode:
          files: ["**/blockfixer/**", "**/client/**", "**/internal/**", "!**/cmd/**", "!**/volume/**", "!**/raidnode/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/raidnode, desc: imports point down}
        below-blockfixer:
          files: ["**/client/**", "**/internal/**", "!**/cmd/**", "!**/volume/**", "!**/raidnode/**", "!**/blockfixer/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/blockfixer, desc: imports point down}
        below-client:
          files: ["**/internal/**", "!**/cmd/**", "!**/volume/**", "!**/raidnode/**", "!**/blockfixer/**", "!**/client/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/client, desc: imports point down}
        # Inside internal, each folder may import only those after it: serve, packstore, control,
        # stripe, store, hadoop, pacing, config. Only tests import internal/testing.
        test-support:
          files: ["!**/internal/testing/**", "!**/cmd/internal/clitest/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/testing, desc: only tests may import test support}
        packstore:
          files: ["**/internal/packstore/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/serve, desc: imports point down}
        control:
          files: ["**/internal/control/**", "!**/volume/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/serve, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/packstore, desc: imports point down}
        stripe:
          files: ["**/internal/stripe/**", "!**/volume/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/serve, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/packstore, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/control, desc: imports point down}
        store:
          files: ["**/internal/store/**", "!**/volume/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/serve, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/packstore, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/control, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/stripe, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/placement, desc: imports point down}
        hadoop:
          files: ["**/internal/hadoop/**", "!**/volume/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/hdfsraid/hdfsraid/internal/store$ # Its types only, not its back ends.
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/serve, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/packstore, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/control, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/stripe, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/store, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/placement, desc: imports point down}
        pacing:
          files: ["**/internal/pacing/**", "!**/volume/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/serve, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/packstore, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/control, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/stripe, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/store, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/hadoop, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/placement, desc: imports point down}
        config:
          files: ["**/internal/config/**", "!**/volume/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid/internal/serve, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/packstore, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/control, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/stripe, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/store, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/hadoop, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/pacing, desc: imports point down}
            - {pkg: github.com/hdfsraid/hdfsraid/placement, desc: imports point down}
        placement:
          list-mode: lax
          files: ["**/placement/**", "!$test"]
          allow:
            - github.com/hdfsraid/hdfsraid/codes
            - github.com/hdfsraid/hdfsraid/placement
            - github.com/hdfsraid/hdfsraid/internal/store$
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid, desc: placement is pure and knows only codes and the store's types}
        paths:
          files: ["**/internal/hdfspath/**", "!$test"]
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid, desc: hdfspath knows nothing of the rest of the project}
        planners:
          files: ["**/raidnode/internal/plan/**", "**/blockfixer/internal/repair/**", "!$test"]
          deny:
            - {pkg: context, desc: a planner calls nothing and waits for nothing}
            - {pkg: github.com/hdfsraid/hdfsraid/internal/pacing, desc: a planner calls nothing and waits for nothing}
        codes:
          list-mode: lax
          files: ["**/codes/**", "!$test"]
          allow:
            - github.com/hdfsraid/hdfsraid/codes
          deny:
            - {pkg: github.com/hdfsraid/hdfsraid, desc: codes knows nothing of the rest of the project}
  exclusions:
    rules:
      - linters: [errcheck]
        text: 'Error return value of `.*Close` is not checked'

formatters:
  enable: [gofmt, goimports]
