# Both sites on one machine:   docker compose up --detach --wait alice bob
# The integration suite:       docker compose --profile test run --rm test
# With workers for Bob:        CVRECON_SCHEDULER=tls://scheduler:8786 docker compose --profile cluster up --detach
# With Bob on an NVIDIA card:  docker compose --profile gpu up --detach --wait alice bob-gpu
name: cvrecon

x-confined: &confined
  build: {context: ., target: node}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits: {core: 0} # a core dump would hold key material
  init: true

x-node: &node
  <<: *confined
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on:
    init: {condition: service_completed_successfully}
  logging:
    driver: local

x-health: &health
  interval: 10s
  timeout: 5s
  start_period: 60s

x-probe: &probe |
  import http.client, ssl, sys
  node = http.client.HTTPSConnection(sys.argv[1], context=ssl.create_default_context(cafile=sys.argv[2]))
  node.request("GET", "/healthz")
  sys.exit(node.getresponse().status != 200)

services:
  # Runs once, and leaves existing sites as they are.
  init:
    <<: *confined
    network_mode: none
    entrypoint: [sh, -ec]
    command:
      - |
        test -f /sites/bob/config.toml || cvrecon init /sites \
          --alice-url https://alice:8701 --alice-etsi-url https://alice:8711 \
          --bob-url https://bob:8702 --bob-etsi-url https://bob:8712
        test -f /cluster/cluster.pem || cvrecon cluster credential /cluster/cluster.pem
    volumes:
      - authority:/sites
      - alice:/sites/alice
      - bob:/sites/bob
      - cluster:/cluster

  alice:
    <<: *node
    command: [alice, --config, /sites/alice/config.toml]
    ports: ["127.0.0.1:8701:8701", "127.0.0.1:8711:8711"]
    volumes:
      - alice:/sites/alice
      - alice-kernels:/kernels
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *probe, "127.0.0.1:8701", /sites/alice/ca.pem]

  bob: &bob
    <<: *node
    command: [bob, --config, /sites/bob/config.toml]
    environment:
      CVRECON_SCHEDULER: ${CVRECON_SCHEDULER:-}
      CVRECON_CLUSTER_FILE: /cluster/cluster.pem
    networks: [default, bob-site]
    ports: ["127.0.0.1:8702:8702", "127.0.0.1:8712:8712"]
    volumes:
      - bob:/sites/bob
      - cluster:/cluster:ro
      - bob-kernels:/kernels
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *probe, "127.0.0.1:8702", /sites/bob/ca.pem]

  # In place of bob, whose state, ports and name it takes. The host needs the NVIDIA Container Toolkit.
  bob-gpu:
    <<: *bob
    profiles: [gpu]
    build: {context: ., target: cuda}
    command: [bob, --config, /sites/bob/config.toml, --device, cuda]
    networks:
      default: {aliases: [bob]}
      bob-site:
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: 1, capabilities: [gpu]}

  scheduler:
    <<: *node
    profiles: [cluster]
    command: [cluster, scheduler, "tls://scheduler:8786", --credential, /cluster/cluster.pem]
    networks: [bob-site]
    volumes:
      - cluster:/cluster:ro

  worker:
    <<: *node
    profiles: [cluster]
    scale: 2
    command: [cluster, worker, "tls://scheduler:8786", --credential, /cluster/cluster.pem, --workers, "1"]
    networks: [bob-site]
    volumes:
      - cluster:/cluster:ro
      - worker-kernels:/kernels

  # It acts as both operators, and leaves its batches in both ledgers: not for a link in service.
  test:
    <<: *confined
    profiles: [test]
    build: {context: ., target: test}
    command: [tests/services/test_auth.py, tests/services/test_batches.py, tests/services/test_peer.py]
    depends_on:
      alice: {condition: service_healthy}
      bob: {condition: service_healthy}
    environment:
      CVRECON_TEST_ALICE_URL: https://alice:8701
      CVRECON_TEST_BOB_URL: https://bob:8702
      CVRECON_TEST_CA_FILE: /sites/bob/ca.pem
      CVRECON_TEST_ALICE_TOKEN_FILE: /sites/alice/operator.token
      CVRECON_TEST_BOB_TOKEN_FILE: /sites/bob/operator.token
      CVRECON_TEST_PEER_TOKEN_FILE: /sites/bob/peer.token
      NUMBA_CACHE_DIR: /tmp/kernels
    volumes:
      - alice:/sites/alice:ro
      - bob:/sites/bob:ro

networks:
  bob-site:
    internal: true

volumes:
  authority:
  cluster:
  alice:
  bob:
  alice-kernels:
  bob-kernels:
  worker-kernels:
