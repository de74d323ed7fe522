version: "2"
run:
  build-tags: [compat, interop, mutation, netns, platform, soak]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - intrange
    - misspell
    - nilnesserr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      # A package imports only from lower rows of the table in docs/architecture.md. Tests may import anything.
      rules:
        rigs:
          files: ['$all', '!${base-path}/internal/testkit/**', '!$test']
          deny:
            - {pkg: github.com/walrusd/walrusd/internal/testkit, desc: no command may link a test rig}
            - {pkg: github.com/walrusd/walrusd/node/internal/testkit, desc: no command may link a test rig}
        below-cmd:
          files: ['${base-path}/**', '!${base-path}/cmd/**', '!${base-path}/internal/testkit/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/cmd
            - pkg: github.com/walrusd/walrusd/node/devnet
        below-node:
          files: ['${base-path}/**', '!${base-path}/cmd/**', '!${base-path}/internal/testkit/**', '!${base-path}/node/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/node
        node-parts:
          files: ['${base-path}/node/internal/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/node$
            - pkg: github.com/walrusd/walrusd/node/admin
            - pkg: github.com/walrusd/walrusd/client
            - pkg: github.com/walrusd/walrusd/chain/local
            - pkg: github.com/walrusd/walrusd/chain/sui
            # Only package node joins these four to each other.
            - pkg: github.com/walrusd/walrusd/node/internal/serve
            - pkg: github.com/walrusd/walrusd/node/internal/heal
            - pkg: github.com/walrusd/walrusd/node/internal/dispute
            - pkg: github.com/walrusd/walrusd/node/internal/upkeep
        custody:
          files: ['${base-path}/node/internal/custody/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/node/internal
            - pkg: github.com/walrusd/walrusd/internal/gather
            - pkg: github.com/walrusd/walrusd/p2p
        below-gateway:
          files: ['${base-path}/client/*.go', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/client/gateway
            - pkg: github.com/walrusd/walrusd/client/folder
        below-client:
          files: ['${base-path}/codec/**', '${base-path}/store/**', '${base-path}/p2p/**', '${base-path}/chain/**', '${base-path}/protocols/**', '${base-path}/internal/**', '!${base-path}/internal/testkit/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/client
            - pkg: github.com/walrusd/walrusd/internal/gather
            - pkg: github.com/walrusd/walrusd/internal/survey
        below-protocols:
          files: ['${base-path}/codec/**', '${base-path}/store/**', '${base-path}/p2p/**', '${base-path}/chain/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/internal/nodeapi
            - pkg: github.com/walrusd/walrusd/protocols
        below-control-planes:
          files: ['${base-path}/codec/**', '${base-path}/store/**', '${base-path}/p2p/**', '${base-path}/chain/*.go', '${base-path}/chain/internal/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/chain/local
            - pkg: github.com/walrusd/walrusd/chain/sui
        not-chain:
          files: ['${base-path}/codec/**', '${base-path}/store/**', '${base-path}/p2p/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/chain
        not-store:
          files: ['${base-path}/codec/**', '${base-path}/p2p/**', '${base-path}/chain/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/store
        not-p2p:
          files: ['${base-path}/codec/**', '${base-path}/store/**', '${base-path}/chain/*.go', '${base-path}/chain/internal/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/p2p
        helpers:
          files: ['${base-path}/internal/**', '!${base-path}/internal/testkit/**', '!${base-path}/internal/gather/**', '!${base-path}/internal/nodeapi/**', '!${base-path}/internal/pasted/**', '!${base-path}/internal/survey/**', '!$test']
          deny:
            - pkg: github.com/walrusd/walrusd/chain
            - pkg: github.com/walrusd/walrusd/codec
            - pkg: github.com/walrusd/walrusd/p2p
            - pkg: github.com/walrusd/walrusd/protocols
            - pkg: github.com/walrusd/walrusd/store
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
