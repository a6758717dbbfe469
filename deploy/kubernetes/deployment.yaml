apiVersion: apps/v1
kind: Deployment
metadata:
  name: rollcall
  labels:
    app.kubernetes.io/name: rollcall
spec:
  replicas: 2
  # An old pod goes only after a new pod has been ready for five seconds.
  minReadySeconds: 5
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: rollcall
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rollcall
    spec:
      # Covers the sleep of preStop, and the 8 seconds that serve may take after SIGTERM.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      # Kubernetes would add variables such as ROLLCALL_PORT, among those that serve reads as settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: rollcall
      containers:
        - name: rollcall
          image: rollcall:latest
          imagePullPolicy: IfNotPresent
          args: [serve, --config, /etc/rollcall/config/settings.yaml]
          env:
            - name: ROLLCALL_REDIS_FILE
              value: /etc/rollcall/secrets/redis
            - name: ROLLCALL_KEYS_FILE
              value: /etc/rollcall/secrets/keys
            - name: ROLLCALL_MANAGERS_FILE
              value: /etc/rollcall/secrets/managers
            - name: ROLLCALL_SIGNING_KEYS_FILE
              value: /etc/rollcall/secrets/signing-keys
          ports:
            - name: public
              containerPort: 4180
            - name: private
              containerPort: 4181
          # No probe asks /readyz. All pods share one Redis, so they would all fail it at once,
          # and leave the Services empty. serve answers nothing until it has reached Redis.
          startupProbe:
            httpGet: {path: /healthz, port: private}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /healthz, port: private}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: private}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          # SIGTERM closes the ports at once, so the proxies must first learn that the pod is going.
          lifecycle:
            preStop:
              sleep:
                seconds: 10
          # No limit on CPU: every request to the app would wait while a pod is throttled.
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: config
              mountPath: /etc/rollcall/config
              readOnly: true
            - name: secrets
              mountPath: /etc/rollcall/secrets
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: rollcall
        - name: secrets
          secret:
            secretName: rollcall
            defaultMode: 0440
