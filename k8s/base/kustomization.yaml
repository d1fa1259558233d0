# The six services, without Kafka and Redis. Apply an overlay; docs/operate/deploying.md compares them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: whosebeat

resources:
  - namespace.yaml
  - deployments.yaml
  - services.yaml
  - topics.yaml
  - disruption-budgets.yaml
  - network-policies.yaml

labels:
  - pairs: {app.kubernetes.io/name: whosebeat}
    includeSelectors: false
    includeTemplates: true

# Any variable of docs/running.md that is no secret. A change restarts the pods that read it.
configMapGenerator:
  - name: settings
    literals: [WHOSEBEAT_METHOD=default, WHOSEBEAT_RETENTION_HOURS=24]
  - name: kafka-settings
    literals: [WHOSEBEAT_PARTITIONS=8]
  - name: redis-settings

patches:
  - {path: patches/pod.yaml, target: {kind: Deployment|Job}}
  - {path: patches/service.yaml, target: {kind: Deployment}}
  - {path: patches/uses-kafka.yaml, target: {labelSelector: uses-kafka}}
  - {path: patches/uses-redis.yaml, target: {labelSelector: uses-redis}}
  - {path: patches/uses-tokens.yaml, target: {labelSelector: uses-tokens}}
  - path: resources.yaml
