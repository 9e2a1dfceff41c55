"""Progress, pictures, MLflow and the report. They watch the loop and never steer it."""
