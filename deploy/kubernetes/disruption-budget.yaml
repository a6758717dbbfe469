apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rollcall
  labels:
    app.kubernetes.io/name: rollcall
spec:
  maxUnavailable: 1
  # A pod that cannot start must not hold up the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: rollcall
