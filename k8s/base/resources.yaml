# What one replica asks for. There is no CPU limit: a throttled stage only builds a backlog.
# Requests are for 2,000 beds (docs/explain/performance.md), and ingest's for a request by HTTP with each chunk.
# The api and the matcher each hold the whole gallery: add 6 MB for every 1,000 enrolled patients.
apiVersion: apps/v1
kind: Deployment
metadata: {name: api}
spec:
  template:
    spec:
      containers:
        - name: whosebeat
          resources: {requests: {cpu: 50m, memory: 400Mi}, limits: {memory: 4Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: ingest}
spec:
  template:
    spec:
      containers:
        - name: whosebeat
          resources: {requests: {cpu: 600m, memory: 256Mi}, limits: {memory: 2Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: preprocessing}
spec:
  template:
    spec:
      containers:
        - name: whosebeat
          resources: {requests: {cpu: 150m, memory: 400Mi}, limits: {memory: 2Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: delineation}
spec:
  template:
    spec:
      containers:
        - name: whosebeat
          resources: {requests: {cpu: 100m, memory: 350Mi}, limits: {memory: 2Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: features}
spec:
  template:
    spec:
      containers:
        - name: whosebeat
          resources: {requests: {cpu: 100m, memory: 350Mi}, limits: {memory: 2Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: matcher}
spec:
  template:
    spec:
      containers:
        - name: whosebeat
          resources: {requests: {cpu: 200m, memory: 400Mi}, limits: {memory: 4Gi}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: topics}
spec:
  template:
    spec:
      containers:
        - name: whosebeat
          resources: {requests: {cpu: 100m, memory: 256Mi}, limits: {memory: 1Gi}}
