apiVersion: v1
kind: Service
metadata: {{- include "offbeat.metadata" (list . "" dict) | nindent 2 }}
  annotations: {{- toYaml .Values.service.annotations | nindent 4 }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "offbeat.selector" . | nindent 4 }}
  ports:
    - name: grpc
      port: {{ .Values.server.port }}
      targetPort: grpc
      appProtocol: {{ ternary "tls" "kubernetes.io/h2c" .Values.tls.enabled }}
---
# Apart, so that a load balancer for gRPC does not publish the metrics too.
apiVersion: v1
kind: Service
metadata: {{- include "offbeat.metadata" (list . "-metrics" (dict "app.kubernetes.io/component" "metrics")) | nindent 2 }}
spec:
  selector: {{- include "offbeat.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: {{ .Values.server.metricsPort }}, targetPort: metrics}
