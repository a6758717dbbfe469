apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rollcall
  labels:
    app.kubernetes.io/name: rollcall
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rollcall
  policyTypes: [Ingress]
  ingress:
    # The proxy may run anywhere.
    - ports:
        - port: 4180
    # Both the pod and its namespace need the label. The probes need no rule.
    - ports:
        - port: 4181
      from:
        - namespaceSelector:
            matchLabels:
              rollcall-private: allowed
          podSelector:
            matchLabels:
              rollcall-private: allowed
