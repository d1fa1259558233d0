apiVersion: apps/v1
kind: StatefulSet
metadata: {name: redis}
spec:
  serviceName: redis
  selector: {matchLabels: {app.kubernetes.io/name: redis}}
  template:
    metadata: {labels: {app.kubernetes.io/name: redis}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: valkey/valkey:9.0.5-alpine
          # No snapshot and no snapshot format in the log: both keep the bytes of what was erased.
          command:
            - sh
            - -c
            - >-
              exec valkey-server --bind 0.0.0.0 --requirepass "${REDISCLI_AUTH:?}" --dir /data
              --appendonly yes --appendfsync always --aof-use-rdb-preamble no --save ""
              --auto-aof-rewrite-percentage 200 --maxmemory-policy noeviction
          env:
            - name: REDISCLI_AUTH
              valueFrom: {secretKeyRef: {name: whosebeat, key: WHOSEBEAT_REDIS_PASSWORD}}
          ports: [{name: redis, containerPort: 6379}]
          readinessProbe:
            exec: {command: [sh, -c, "valkey-cli -h 127.0.0.1 ping | grep -q PONG"]}
            periodSeconds: 5
            timeoutSeconds: 4
          livenessProbe: {tcpSocket: {port: redis}, initialDelaySeconds: 10, failureThreshold: 6}
          resources: {requests: {cpu: 200m, memory: 1Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
---
apiVersion: v1
kind: Service
metadata: {name: redis}
spec:
  selector: {app.kubernetes.io/name: redis}
  ports: [{name: redis, port: 6379, targetPort: redis}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: to-redis}
spec:
  podSelector: {matchLabels: {uses-redis: "true"}}
  policyTypes: [Egress]
  egress:
    - to: [{podSelector: {matchLabels: {app.kubernetes.io/name: redis}}}]
      ports: [{port: 6379}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: redis}
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: redis}}
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {matchLabels: {uses-redis: "true"}}}]
      ports: [{port: 6379}]
