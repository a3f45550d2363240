"""The pipeline from query texts to each mote's table: compile, plan, schedule, encode."""

from controller.deployment.plan_search import deploy_queries, restore_deployment
from controller.deployment.scheduled_plan import Deployment, DeployOptions
from controller.deployment.workload import Statement

__all__ = ["DeployOptions", "Deployment", "Statement", "deploy_queries", "restore_deployment"]
