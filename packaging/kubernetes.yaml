# Three nodes on three machines. This file passes Kubernetes' schemas, and has never been run on a cluster.
#
# Push the image that the Dockerfile builds, name it below, and then:
#   kubectl create secret generic quorate --from-literal=password=... --from-literal=secret=...
#   kubectl apply -f kubernetes.yaml
apiVersion: v1
kind: Service
metadata:
  name: quorate-peers
  labels: {app.kubernetes.io/name: quorate}
spec:
  clusterIP: None
  # A node is ready only once it has found others, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: quorate}
  ports:
    - {name: peer, port: 7432, targetPort: peer}
    - {name: http, port: 8432, targetPort: http}
---
# The one host name for applications. It leads only to nodes that are ready.
apiVersion: v1
kind: Service
metadata:
  name: quorate
  labels: {app.kubernetes.io/name: quorate}
spec:
  selector: {app.kubernetes.io/name: quorate}
  ports:
    - {name: sql, port: 5432, targetPort: sql}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quorate
  labels: {app.kubernetes.io/name: quorate}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: quorate}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quorate
  labels: {app.kubernetes.io/name: quorate}
spec:
  serviceName: quorate-peers
  replicas: 3
  # The first node founds the cluster only once the others have answered, so it cannot be started alone.
  podManagementPolicy: Parallel
  # A node is ready before its copies are current. A rolling update gives it this long to catch up.
  minReadySeconds: 30
  selector:
    matchLabels: {app.kubernetes.io/name: quorate}
  template:
    metadata:
      labels: {app.kubernetes.io/name: quorate}
    spec:
      # The service would otherwise add variables that begin with QUORATE_, as the flags do.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # At least 10 s more than the stop delay and the drain time together.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: quorate}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: quorate}
      containers:
        - name: quorate
          image: registry.example.com/quorate:TAG
          args: [start]
          env:
            - name: QUORATE_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: QUORATE_DATA, value: /data/node}
            - {name: QUORATE_PEER_LISTEN, value: "0.0.0.0:7432"}
            - {name: QUORATE_ADVERTISE, value: "$(QUORATE_NAME).quorate-peers:7432"}
            - name: QUORATE_JOIN
              value: quorate-0.quorate-peers:7432,quorate-1.quorate-peers:7432,quorate-2.quorate-peers:7432
            - {name: QUORATE_STOP_DELAY, value: 5s}
            - {name: QUORATE_DRAIN_TIME, value: 10s}
            - name: QUORATE_PASSWORD
              valueFrom: {secretKeyRef: {name: quorate, key: password}}
            - name: QUORATE_SECRET
              valueFrom: {secretKeyRef: {name: quorate, key: secret}}
          ports:
            - {name: sql, containerPort: 5432}
            - {name: peer, containerPort: 7432}
            - {name: http, containerPort: 8432}
          startupProbe:
            httpGet: {path: /health/live, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /health/live, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /health/ready, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          resources:
            # There is no limit on CPU, since a node that is throttled for half a second counts as down.
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
