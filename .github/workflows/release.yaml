# Publishes a version tag. docs/releasing.md lists what the repository must be given.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

env:
  REGISTRY: ${{ vars.REGISTRY }}

jobs:
  check:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Check the registry and the versions
        run: |
          [[ -n $REGISTRY ]] || { echo "::error::Set the repository variable REGISTRY." && exit 1; }
          version=${GITHUB_REF_NAME#v}
          expect() { grep -qxF "$2" "$1" || { echo "::error file=$1::The tag needs the line $2 in $1." && exit 1; }; }
          expect Cargo.toml "version = \"$version\""
          for chart in charts/*/Chart.yaml; do
            expect "$chart" "version: $version"
            expect "$chart" "appVersion: $version"
          done

  # Each architecture builds on a runner of its own kind, as an emulated compiler would take hours.
  images:
    needs: [check, plugin]
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - name: Log in
        env:
          USERNAME: ${{ secrets.REGISTRY_USERNAME }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
      - name: Build, try and push
        env:
          ARCH: ${{ matrix.arch }}
        run: |
          for target in server:redshank operator:redshank-operator; do
            image=$REGISTRY/${target#*:}:${GITHUB_REF_NAME#v}-$ARCH
            docker build --target "${target%:*}" --tag "$image" \
              --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" \
              --label "org.opencontainers.image.revision=$GITHUB_SHA" .
            docker run --rm "$image" --help
            docker push "$image"
          done

  plugin:
    needs: check
    strategy:
      matrix:
        include:
          - {platform: linux-amd64, runner: ubuntu-24.04}
          - {platform: linux-arm64, runner: ubuntu-24.04-arm}
          - {platform: darwin-arm64, runner: macos-15}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - name: Build and try
        env:
          PLATFORM: ${{ matrix.platform }}
        run: |
          rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$rust" --profile minimal
          flags=(-C strip=symbols)
          if [[ $PLATFORM == linux-* ]]; then flags+=(-C target-feature=+crt-static); fi
          cargo "+$rust" rustc --locked --release -p redshank-operator --bin kubectl-redshank -- "${flags[@]}"
          target/release/kubectl-redshank --help
          tar -czf "kubectl-redshank-$PLATFORM.tar.gz" -C target/release kubectl-redshank
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: kubectl-redshank-*.tar.gz
          if-no-files-found: error

  publish:
    needs: [images, plugin]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
        with:
          version: v4.3.2
      - uses: actions/download-artifact@v4
        with:
          pattern: "{linux,darwin}-*"
          path: dist
          merge-multiple: true
      - name: Package the charts and the CRDs
        run: |
          values=charts/redshank-operator/values.yaml
          runbook=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY/blob/$GITHUB_REF_NAME/docs/runbook.md
          sed -i "s|repository: localhost/|repository: $REGISTRY/|" $values
          sed -i "s|: docs/runbook.md|: $runbook|" $values charts/redshank-operator/monitoring/alerts.yaml
          [[ $(grep -cF "repository: $REGISTRY/" $values) == 2 ]]
          helm package charts/* --destination dist
          for crd in crds/*.yaml; do echo --- && cat "$crd"; done >dist/crds.yaml
          (cd dist && sha256sum -- *) >SHA256SUMS
      - name: Log in
        env:
          USERNAME: ${{ secrets.REGISTRY_USERNAME }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
      - name: Join the architectures, and push the charts
        run: |
          for image in "$REGISTRY"/{redshank,redshank-operator}:"${GITHUB_REF_NAME#v}"; do
            docker buildx imagetools create --tag "$image" "$image"-{amd64,arm64}
          done
          for chart in dist/*.tgz; do helm push "$chart" "oci://$REGISTRY/charts"; done
      - name: Create the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          options=(--verify-tag --generate-notes)
          if [[ $GITHUB_REF_NAME == *-* ]]; then options+=(--prerelease); fi
          gh release create "$GITHUB_REF_NAME" "${options[@]}" dist/* SHA256SUMS
