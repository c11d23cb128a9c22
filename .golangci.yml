version: "2"
run:
  build-tags: [lab, guards]
  allow-serial-runners: true
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, gocritic, intrange, lll, misspell, nolintlint, revive, unconvert, usestdlibvars]
  exclusions:
    presets: [std-error-handling]
  settings:
    lll:
      line-length: 140
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      rules:
        no-database:
          files: ["**/providers/**", "**/internal/edge/**", "**/internal/boot/**", "**/internal/image/**", "**/internal/installer/**", "**/internal/control/lifecycle/**", "**/internal/control/steps/**", "**/cmd/bootedge/**", "**/cmd/installer/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/control/store, desc: only the apiserver and the executor reach Postgres}
            - {pkg: github.com/jackc/pgx, desc: only the apiserver and the executor reach Postgres}
            - {pkg: database/sql, desc: only the apiserver and the executor reach Postgres}
        steps-know-no-vendor:
          files: ["**/internal/control/steps/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/providers/, desc: steps use the capability interfaces alone}
        rules-know-no-service:
          files: ["**/internal/control/store/**", "**/internal/control/lifecycle/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/control/api, desc: services import this layer and not the reverse}
            - {pkg: github.com/metalrun/metalrun/internal/control/executor, desc: services import this layer and not the reverse}
            - {pkg: github.com/metalrun/metalrun/internal/control/steps, desc: services import this layer and not the reverse}
        lab-knows-no-cli:
          files: ["**/internal/lab/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/cli, desc: imports point down}
        control-stands-alone:
          files: ["**/internal/control/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/cli, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/lab, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/edge, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/installer, desc: the programs share only the layers beneath them}
        edge-stands-alone:
          files: ["**/internal/edge/**", "**/cmd/bootedge/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/cli, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/lab, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/control, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/installer, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/providers, desc: the programs share only the layers beneath them}
        installer-stands-alone:
          files: ["**/internal/installer/**", "**/cmd/installer/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/cli, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/lab, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/control, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/edge, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/providers, desc: the programs share only the layers beneath them}
            - {pkg: github.com/metalrun/metalrun/internal/image/oci, desc: only edges speak to registries}
        shared-layer:
          files: ["**/providers/**", "**/client/**", "**/internal/boot/**", "**/internal/image/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/cli, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/lab, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/control, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/edge, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/installer, desc: imports point down}
        bottom-layer:
          files: ["**/internal/network/**", "**/internal/process/**", "**/internal/text/**", "**/internal/fault/**", "**/internal/validate/**", "!$test"]
          deny:
            - {pkg: github.com/metalrun/metalrun/internal/cli, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/lab, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/control, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/edge, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/installer, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/boot, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/internal/image, desc: imports point down}
            - {pkg: github.com/metalrun/metalrun/providers, desc: imports point down}
formatters:
  enable: [gofmt]
