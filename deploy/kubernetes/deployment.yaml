# docs/replicas.md lists the secrets that this needs.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: aoisched
  labels: &labels
    app.kubernetes.io/name: aoisched
spec:
  replicas: 3
  selector:
    matchLabels: *labels
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      # Or the Service would set AOISCHED_* variables of its own.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: scheduler
          image: aoisched:0.1.0
          args: [serve]
          env:
            - { name: AOISCHED_LISTEN, value: "0.0.0.0:50051" }
            - { name: AOISCHED_METRICS_LISTEN, value: "0.0.0.0:9464" }
            - { name: AOISCHED_ALLOW_PUBLIC_METRICS, value: "true" }
            # gRPC probes cannot speak TLS.
            - { name: AOISCHED_HEALTH_LISTEN, value: "0.0.0.0:50050" }
            - { name: AOISCHED_TLS_CERT, value: /etc/aoisched/tls/tls.crt }
            - { name: AOISCHED_TLS_KEY, value: /etc/aoisched/tls/tls.key }
            - { name: AOISCHED_TOKENS, value: /etc/aoisched/tokens/tokens.toml }
            - name: AOISCHED_STORE
              valueFrom:
                secretKeyRef: { name: aoisched-store, key: url }
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: metrics, containerPort: 9464 }
            - { name: health, containerPort: 50050 }
          startupProbe:
            grpc: { port: 50050, service: liveness }
            periodSeconds: 2
            failureThreshold: 30
          # A database outage fails readiness only: a restart would not mend it.
          readinessProbe:
            grpc: { port: 50050 }
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            grpc: { port: 50050, service: liveness }
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 1536Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tls, mountPath: /etc/aoisched/tls, readOnly: true }
            - { name: tokens, mountPath: /etc/aoisched/tokens, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: aoisched-tls, defaultMode: 288 } # 0440
        - name: tokens
          secret: { secretName: aoisched-tokens, defaultMode: 288 } # 0440
