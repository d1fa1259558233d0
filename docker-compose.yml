# The whole system on one machine; see docs/operate/deploying.md.
#   deploy/new-secrets && docker compose up --detach --wait
name: whosebeat

x-confined: &confined
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}  # It rotates, which the default does not.

x-whosebeat: &whosebeat
  <<: *confined
  image: whosebeat:0.1.0
  pull_policy: never  # The api builds it for all.
  stop_grace_period: 40s

x-checked: &checked
  interval: 5s
  timeout: 5s
  retries: 6
  start_period: 5m  # A large gallery takes a while to load, and another method to compile.

x-settings: &settings
  WHOSEBEAT_ENCRYPTION_KEYS: ${WHOSEBEAT_ENCRYPTION_KEYS:?run deploy/new-secrets}
  WHOSEBEAT_METHOD: ${WHOSEBEAT_METHOD:-}
  WHOSEBEAT_SILENT: ${WHOSEBEAT_SILENT:-}
  WHOSEBEAT_SILENT_WARDS: ${WHOSEBEAT_SILENT_WARDS:-}
  WHOSEBEAT_RETENTION_HOURS: ${WHOSEBEAT_RETENTION_HOURS:-}
  WHOSEBEAT_INTERNAL_RETENTION_HOURS: ${WHOSEBEAT_INTERNAL_RETENTION_HOURS:-}

x-kafka: &kafka
  WHOSEBEAT_KAFKA: kafka:9092
  WHOSEBEAT_PARTITIONS: ${WHOSEBEAT_PARTITIONS:-}

x-redis: &redis
  WHOSEBEAT_REDIS: redis://redis:6379/0
  WHOSEBEAT_REDIS_PASSWORD: ${WHOSEBEAT_REDIS_PASSWORD:?run deploy/new-secrets}

x-callers: &callers
  WHOSEBEAT_ADMIN_TOKEN: ${WHOSEBEAT_ADMIN_TOKEN:?run deploy/new-secrets}
  WHOSEBEAT_RATE_LIMIT: ${WHOSEBEAT_RATE_LIMIT:-}
  WHOSEBEAT_TRUSTED_PROXIES: ${WHOSEBEAT_TRUSTED_PROXIES:-}
  WHOSEBEAT_OIDC_ISSUER: ${WHOSEBEAT_OIDC_ISSUER:-}
  WHOSEBEAT_OIDC_CLIENT_ID: ${WHOSEBEAT_OIDC_CLIENT_ID:-}
  WHOSEBEAT_OIDC_AUDIENCE: ${WHOSEBEAT_OIDC_AUDIENCE:-}
  WHOSEBEAT_OIDC_ROLES: ${WHOSEBEAT_OIDC_ROLES:-}
  WHOSEBEAT_OIDC_ROLE_CLAIM: ${WHOSEBEAT_OIDC_ROLE_CLAIM:-}
  WHOSEBEAT_OIDC_WARDS_CLAIM: ${WHOSEBEAT_OIDC_WARDS_CLAIM:-}

services:
  api:
    <<: *whosebeat
    build: {context: ., dockerfile: deploy/Dockerfile}
    ports: ["${PUBLISH_ON:-127.0.0.1}:8470:8470"]
    command: [serve, api]
    environment:
      <<: [*settings, *redis, *callers]
      WHOSEBEAT_AUDIT_DAYS: ${WHOSEBEAT_AUDIT_DAYS:-}
      WHOSEBEAT_SESSION_HOURS: ${WHOSEBEAT_SESSION_HOURS:-}
      WHOSEBEAT_PUBLIC_URL: ${WHOSEBEAT_PUBLIC_URL:-}
      WHOSEBEAT_OIDC_CLIENT_SECRET: ${WHOSEBEAT_OIDC_CLIENT_SECRET:-}
      WHOSEBEAT_OIDC_SCOPES: ${WHOSEBEAT_OIDC_SCOPES:-}
      WHOSEBEAT_WEBHOOK_URLS: ${WHOSEBEAT_WEBHOOK_URLS:-}
      WHOSEBEAT_WEBHOOK_SECRET: ${WHOSEBEAT_WEBHOOK_SECRET:-}
    depends_on:
      redis: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, /opt/whosebeat/ready.py, "http://127.0.0.1:8470/readyz"]

  ingest:
    <<: *whosebeat
    ports: ["${PUBLISH_ON:-127.0.0.1}:8471:8471"]
    command: [serve, ingest]
    environment:
      <<: [*settings, *kafka, *redis, *callers]
      WHOSEBEAT_MAX_BACKLOG_S: ${WHOSEBEAT_MAX_BACKLOG_S:-}
    depends_on:
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, /opt/whosebeat/ready.py, "http://127.0.0.1:8471/readyz"]

  preprocessing:
    <<: *whosebeat
    command: [serve, preprocessing]
    environment:
      <<: [*settings, *kafka, *redis]
    depends_on:
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, /opt/whosebeat/ready.py, "http://127.0.0.1:8472/readyz"]

  delineation:
    <<: *whosebeat
    command: [serve, delineation]
    environment:
      <<: [*settings, *kafka]
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, /opt/whosebeat/ready.py, "http://127.0.0.1:8473/readyz"]

  features:
    <<: *whosebeat
    command: [serve, features]
    environment:
      <<: [*settings, *kafka]
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, /opt/whosebeat/ready.py, "http://127.0.0.1:8474/readyz"]

  matcher:
    <<: *whosebeat
    command: [serve, matcher]
    environment:
      <<: [*settings, *kafka, *redis]
      WHOSEBEAT_LEARN_STAYS: ${WHOSEBEAT_LEARN_STAYS:-}
    depends_on:
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, /opt/whosebeat/ready.py, "http://127.0.0.1:8475/readyz"]

  # A simulated ward with a swap in it. Its log has a link that signs in to the dashboard.
  demo:
    <<: *whosebeat
    profiles: [demo]
    restart: "no"
    command:
      - demo
      - --url=http://api:8470
      - --ingest-url=http://ingest:8471
      - --link-url=http://localhost:8470
      - --duration=120
      - --speed=20
      - --stay
    environment:
      WHOSEBEAT_ADMIN_TOKEN: ${WHOSEBEAT_ADMIN_TOKEN:?run deploy/new-secrets}
      WHOSEBEAT_METHOD: ${WHOSEBEAT_METHOD:-}
    depends_on:
      api: {condition: service_healthy}
      ingest: {condition: service_healthy}
      preprocessing: {condition: service_healthy}
      delineation: {condition: service_healthy}
      features: {condition: service_healthy}
      matcher: {condition: service_healthy}

  # Enrolls the ECGs that carts export or send; see docs/connect/carts.md.
  carts:
    <<: *whosebeat
    profiles: [carts]
    ports: ["${DICOM_PUBLISH_ON:-127.0.0.1}:11112:11112"]
    command: [carts, /carts, --quiet, --port=8476, "--url=http://api:8470"]
    environment:
      TZ: ${CARTS_ZONE:-UTC}
      XDG_STATE_HOME: /var/lib/whosebeat
      WHOSEBEAT_ADMIN_TOKEN: ${CARTS_TOKEN:-}
      WHOSEBEAT_DICOM_PORT: ${WHOSEBEAT_DICOM_PORT:-}
      WHOSEBEAT_DICOM_ALLOW: ${WHOSEBEAT_DICOM_ALLOW:-}
      WHOSEBEAT_DICOM_CALLERS: ${WHOSEBEAT_DICOM_CALLERS:-}
    volumes: ["${CARTS_FOLDER:-carts-export}:/carts:ro", "carts-state:/var/lib/whosebeat"]
    depends_on:
      api: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, /opt/whosebeat/ready.py, "http://127.0.0.1:8476/readyz"]

  # It has no login, so its port is not published.
  kafka:
    <<: *confined
    image: apache/kafka:4.1.1
    read_only: false  # The image writes its configuration and logs beside its program,
    tmpfs: []  # and runs compression libraries from /tmp.
    stop_grace_period: 60s
    environment:
      CLUSTER_ID: d2hvc2ViZWF0LWthZmthMQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data/log
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *checked
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/9092"]

  redis:
    <<: *confined
    image: valkey/valkey:9.0.5-alpine
    user: valkey
    # No snapshot and no snapshot format in the log: both keep the bytes of what was erased.
    command:
      - sh
      - -c
      - >-
        exec valkey-server --bind 0.0.0.0 --requirepass "$$REDISCLI_AUTH" --dir /data
        --appendonly yes --appendfsync always --aof-use-rdb-preamble no --save ""
        --auto-aof-rewrite-percentage 200 --maxmemory-policy noeviction
    environment:
      REDISCLI_AUTH: ${WHOSEBEAT_REDIS_PASSWORD:?run deploy/new-secrets}
    volumes: ["redis:/data"]
    healthcheck:
      <<: *checked
      test: [CMD-SHELL, "valkey-cli -h 127.0.0.1 ping | grep -q PONG"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro,z", "prometheus:/prometheus"]
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -Y, "off", -O, "-", "http://127.0.0.1:9090/-/ready"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.3.3
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run deploy/new-secrets}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/whosebeat/whosebeat.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/whosebeat.yml:ro,z
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/whosebeat.yml:ro,z
      - ./deploy/grafana/whosebeat.json:/etc/whosebeat/whosebeat.json:ro,z
      - grafana:/var/lib/grafana
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -Y, "off", -O, "-", "http://127.0.0.1:3000/api/health"]

volumes:
  carts-export:
  carts-state:
  kafka:
  redis:
  prometheus:
  grafana:
