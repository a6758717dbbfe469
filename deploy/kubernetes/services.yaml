# For the proxy: forward auth, and the pages under /.rollcall/.
apiVersion: v1
kind: Service
metadata:
  name: rollcall
  labels:
    app.kubernetes.io/name: rollcall
spec:
  selector:
    app.kubernetes.io/name: rollcall
  ports:
    - name: public
      port: 4180
      targetPort: public
---
# For your services and Prometheus. Never let an Ingress or a load balancer lead here.
apiVersion: v1
kind: Service
metadata:
  name: rollcall-private
  labels:
    app.kubernetes.io/name: rollcall
spec:
  selector:
    app.kubernetes.io/name: rollcall
  ports:
    - name: private
      port: 4181
      targetPort: private
